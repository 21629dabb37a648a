"""Reprocessing history, on local cores or on Dask."""
