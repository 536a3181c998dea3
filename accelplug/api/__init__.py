"""The functions that users call. They put the registry, the problems and the driver together."""
