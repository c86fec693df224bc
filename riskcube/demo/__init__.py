"""A simulated market and membership, to try the engine on and to measure it with."""
