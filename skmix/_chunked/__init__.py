"""Dask input. Only this package imports Dask, and only once it has been given some."""
