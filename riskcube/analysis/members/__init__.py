"""What members get: their share of the checks, the risk files, and the simulator's listing."""
