"""Benchmarks: `make bench`. Every target is a ratio of figures measured side by side."""
