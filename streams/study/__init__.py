"""`fleetfuse study`: running the architectures on one scenario, and the page about them."""
