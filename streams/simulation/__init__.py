"""Simulated fleets and gateways."""
