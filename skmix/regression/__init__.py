"""Regression through data with outliers. Import its classes from ``skmix``."""
