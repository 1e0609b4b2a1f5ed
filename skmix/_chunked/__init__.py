"""Dask input. Dask is imported only once some has been given."""
