"""Moves data: the worker, the store, metrics, settings and the command line."""
