"""Problem objects: losses over dense, sparse and matrix-free operators."""
