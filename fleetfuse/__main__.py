"""`python -m fleetfuse`."""

from fleetfuse.streams.cli import main

main()
