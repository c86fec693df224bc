"""Returns, gap filling, EWMA scaling and stress windows."""
