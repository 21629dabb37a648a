"""Synthetic drives with known truth. Nothing here shares mathematics with the filter."""
