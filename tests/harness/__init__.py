"""What the tests share: servers, simulated fleets, and checks of a store."""
