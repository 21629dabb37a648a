"""Whether the filter and each sensor can be trusted, and the alerts that follow."""
