"""Hook specifications, plugin discovery, and the choice of a backend."""
