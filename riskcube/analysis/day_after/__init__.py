"""The margin call on the day after a shock."""
