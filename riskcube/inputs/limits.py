"""Sizes far above real use. Past them the input is refused before any long work."""

FILE_BYTES = 8 * 2**30
EXPANDED_BYTES = 8 * 2**30
EXPANSION_RATIO = 200  # applies once a file has expanded past RATIO_FREE_BYTES
RATIO_FREE_BYTES = 128 * 2**20
ROWS = 500_000_000
COLUMNS = 20_000
SCENARIOS = 50_000
TREE_STEPS = 5_000
PIVOTS_PER_AXIS = 25
VARIANTS = 10_000
