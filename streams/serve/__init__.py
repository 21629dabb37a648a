"""`fleetfuse serve`: the whole pipeline of a small fleet in one command."""
