"""MARS, the risk-array method that historical simulation replaced."""
