"""The pure loop. It has no NumPy, float(), clock or exception, so a backend can compile it."""
