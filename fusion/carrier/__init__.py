"""Centimetre positions from carrier phase: slips, float ambiguities and integer fixing."""
