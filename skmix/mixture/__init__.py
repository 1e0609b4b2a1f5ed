"""Gaussian mixtures of one variable. Import the estimator from ``skmix``."""
