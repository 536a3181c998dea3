"""The problem objects, their losses on given data, and their objectives."""
