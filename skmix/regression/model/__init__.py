"""Stage 2: the likelihood, the priors and their coordinates."""
