"""Trips, their distance, and harsh driving."""
