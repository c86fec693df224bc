"""Run by FinancePy's own Python: prints the seconds that one 100-step American put takes."""

import json
import sys
import time

from financepy.models.equity_crr_tree import crr_tree_val
from financepy.utils.global_types import OptionTypes

PUT = OptionTypes.AMERICAN_PUT.value

# It takes whole steps a year, so ask for just under 100 and an even count: never more than ours.
cases = [
    (spot, rate, 0.0, vol, int(100 / years), years, PUT, strike, 1)
    for spot, rate, vol, years, strike in json.load(sys.stdin)
]
crr_tree_val(*cases[0])
start = time.perf_counter()
for case in cases:
    crr_tree_val(*case)
print((time.perf_counter() - start) / len(cases))
