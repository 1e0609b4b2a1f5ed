"""Independent checks of a finished fit, each against a more general description."""
