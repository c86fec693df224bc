"""From market history to risk factors: calendar, curves, FX, pivots, nearbys."""
