"""The sensors of all the logs, checked against each other and joined into tables."""
