"""The straight line: its estimator, its first fit and its priors."""
