"""Tracing of elementwise functions into expression graphs. Knows no backend."""
