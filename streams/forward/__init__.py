"""`fleetfuse forward`: the output topics, sent on over HTTP."""
