"""Array helpers and argument checks, for every layer."""
