"""The end-of-day task graph, whose pieces every job is built from."""
