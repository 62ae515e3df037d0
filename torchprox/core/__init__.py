"""What every algorithm shares: vectors, oracles, the driver and the optimizer base classes."""
