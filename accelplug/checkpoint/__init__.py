"""Keep a run in its result or in a file, and go on from it later."""
