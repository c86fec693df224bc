"""Positions in futures that have expired, whose last close may yet be corrected or come late.

No later run settles them, so each run hands them on to the next for a time, and watches that close.
"""

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels
from riskcube.market.view import Market
from riskcube.products.futures import final_prices

MEMORY = 60 * DAY
# `settled` is the last price that is accounted for, in the shares of `settled_on`.
EXPIRED = [
    *("account", "instrument", "expiry", "previous_net", "previous_multiplier"),
    *("settled", "settled_on"),
]


def last_moves(expired: pd.DataFrame, market: Market) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The positions with a `variation_margin` that no run calls; and all that are to be handed on.

    A future that expired on a day with no run is among the first even if that close is unknown.
    """
    future, names = pd.factorize(labels(expired["instrument"]))
    nights, night = np.unique(days_of(expired["settled_on"]), return_inverse=True)
    final = final_prices(names[future], days_of(expired["expiry"]), market)
    final = final / market.actions.factors(names, nights, None)[night, future]
    move = final - expired["settled"].to_numpy()
    moved, skipped = (
        np.abs(move) > 1e-9 * np.abs(final),
        days_of(expired["expiry"]) > market.settled_since,
    )
    amount = move * expired["previous_net"] * expired["previous_multiplier"]
    watched = expired.assign(settled=np.where(moved, final, expired["settled"]))
    return (
        expired.assign(variation_margin=amount)[moved | skipped],
        watched[days_of(expired["expiry"]) > market.date - MEMORY],
    )
