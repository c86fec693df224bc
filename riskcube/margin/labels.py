"""The coordinates of a section's cubes."""

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.margin.plan import SectionPlan
from riskcube.scenarios.sets import CURRENT


def cube_labels(plan: SectionPlan, portfolios: pd.DataFrame) -> dict[str, dict[str, np.ndarray]]:
    """`portfolios` has the section's rows of that table."""
    catalogue, factors = plan.catalogue, plan.pricing.factors
    sets, dates = plan.scenarios.sets, plan.scenarios.dates(plan.market.date)
    account, book, name, currency = (
        labels(portfolios[c]) for c in ("account", "book", "portfolio", "currency")
    )
    return {
        "scenario": {
            "scenario": np.where(
                sets == CURRENT, sets, sets + " " + dates.astype(str).astype(object)
            ),
            "scenario_set": sets,
            "scenario_date": dates,
        },
        "factor": {
            "factor": labels(factors["factor"]),
            "factor_kind": labels(factors["kind"]),
            "factor_name": labels(factors["name"]),
        },
        "instrument": {
            "instrument": plan.pricing.names,
            "treatment": np.where(catalogue.charged, "charged", catalogue.trait("name")).astype(
                object
            ),
            "group": labels(catalogue.contracts["group"]),
            "currency": labels(catalogue.contracts["currency"]),
        },
        "portfolio": {
            "portfolio": account + " " + book + " " + name,
            "account": account,
            "book": book,
            "clearing_currency": currency,
        },
    }
