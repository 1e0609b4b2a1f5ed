"""Stage 4: from the modes to the posterior, one file a backend."""
