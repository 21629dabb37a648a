"""`python -m fleetfuse`."""

from streams.cli import main

main()
