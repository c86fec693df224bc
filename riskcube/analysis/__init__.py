"""Contributions to a margin, backtests and stress tests."""
