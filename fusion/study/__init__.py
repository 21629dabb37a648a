"""Simulated comparisons of IMU grades and integration architectures, for `fleetfuse study`.

Plain numpy, batched over runs. The product's filter imports none of it.
"""
