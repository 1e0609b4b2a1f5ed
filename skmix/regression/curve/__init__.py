"""The user's curve: its estimator, its first fit, its priors and its checks."""
