"""The parts of the daily routine."""
