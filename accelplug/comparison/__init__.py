"""Run several methods on one problem, and show theory beside practice."""
