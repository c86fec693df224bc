"""The coordinates of a section's cubes."""

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.margin.plan import SectionPlan


def cube_labels(plan: SectionPlan, portfolios: pd.DataFrame) -> dict[str, dict[str, np.ndarray]]:
    """`portfolios` has the section's rows of that table."""
    catalogue, factors = plan.catalogue, plan.pricing.factors
    account, book, name, currency = (
        labels(portfolios[c]) for c in ("account", "book", "portfolio", "currency")
    )
    treatment = np.where(plan.pricing.charged, "charged", catalogue.trait("name")).astype(object)
    return {
        "scenario": {
            "scenario": plan.scenarios.labels.to_numpy(),
            "scenario_set": plan.scenarios.sets,
            "scenario_date": plan.dates,
        },
        "factor": {
            "factor": labels(factors["factor"]),
            "factor_kind": labels(factors["kind"]),
            "factor_name": labels(factors["name"]),
        },
        "instrument": {
            "instrument": catalogue.names.to_numpy(),
            "treatment": treatment,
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
