"""How much of a portfolio's margin rests on substituted data.

Each position weighs by its contribution to a measure, without sign. It counts for the share of the
measure's tail in which any of its risk factors was filled in. A filled value can also keep a day
out of the tail, so it counts for that share of all the measure's scenarios if that is larger. It
counts in full if today's close or volatility that it is priced from was substituted.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from riskcube.analysis.explanation.contributions import tail_weights
from riskcube.columns import lookup, sums
from riskcube.findings import Substitution
from riskcube.inputs.model import Total
from riskcube.margin.measures import MEASURES, Tail
from riskcube.margin.plan import SectionPlan
from riskcube.portfolios.book import Book

# For each kind of risk factor: what may be substituted in it, and under which subject.
_SOURCES = {
    "price": (("price return", "close"), "{name}"),
    "vol": (("volatility return",), "{name} pivot {detail}"),
    "nearby": (("nearby return",), "{name} nearby {detail}"),
    "future": (("nearby return",), "{name} nearby {detail}"),
    "spread": (("spread change",), "{name}"),
    "rate": (("rate",), "{name} {detail}"),
    "fx": (("fx",), "{name}/{detail}"),
}


def _filled_factors(plan: SectionPlan, substitutions: Iterable[Substitution]) -> np.ndarray:
    """By risk factor and scenario, whether its return was substituted, or a level at either end.

    A tenor stands for its curve up to that tenor. One more row, for no factor, is all false.
    """
    days, windows, factors = plan.scenarios.days, plan.scenarios.windows, plan.pricing.factors
    ends = np.concatenate([days[w.ends] for w in windows])
    starts = np.concatenate([days[w.ends - w.holding_period] for w in windows])
    by_subject = defaultdict(list)
    for one in substitutions:
        by_subject[one.what, one.subject].append(one)
    filled = np.zeros((len(factors) + 1, len(plan.scenarios)), bool)
    previous = None
    for row, (kind, name, detail) in enumerate(factors[["kind", "name", "detail"]].to_numpy()):
        whats, subject = _SOURCES[kind]
        for what in whats:
            for one in by_subject.get((what, subject.format(name=name, detail=detail)), ()):
                dates = one.days().view(np.int64)
                for side in (ends,) if what.endswith(("return", "change")) else (starts, ends):
                    filled[row, 1 : 1 + len(side)] |= np.isin(side.view(np.int64), dates)
        if kind == "rate" and previous == (kind, name):
            filled[row] |= filled[row - 1]
        previous = kind, name
    return filled


def _factors_of_holdings(plan: SectionPlan, book: Book) -> np.ndarray:
    """By holding, the rows of the factors that move it; -1 where it has fewer than others."""
    pricing, catalogue = plan.pricing, plan.catalogue
    curves, last_tenor = pricing.curve_names, np.full(len(pricing.names), "", object)
    for name, curve in pricing.curves.items():
        days = catalogue.contracts["days"].to_numpy()[curves == name]
        last_tenor[curves == name] = curve.factors[np.searchsorted(curve.today.tenors[:-1], days)]
    held, pairs = book.exposures, lookup(pricing.factor_labels, "fx " + catalogue.pairs.to_numpy())
    columns = (*pricing.factor_terms, lookup(pricing.factor_labels, last_tenor))
    return np.column_stack([*(rows[held.contract] for rows in columns), pairs[held.pair]])


def _filled_today(
    plan: SectionPlan, book: Book, factors: np.ndarray, substitutions: Iterable[Substitution]
) -> np.ndarray:
    """Which holdings are priced from a substituted close or volatility of today."""
    today = str(plan.market.closing_days[-1])
    names = [
        one.subject
        for one in substitutions
        if one.what == "volatility" or (one.what == "close" and one.dates[-1].endswith(today))
    ]
    table = plan.pricing.factors
    stale = np.append(table["contract"].isin(names) & (table["kind"] != "vol"), False)
    itself = pd.Index(plan.catalogue.ids).isin(names)[book.exposures.contract]
    return np.asarray(itself | stale[factors].any(axis=1))


def substituted_shares(
    plan: SectionPlan,
    book: Book,
    losses: np.ndarray,
    tails: Sequence[Tail],
    contributions: pd.DataFrame,
    substitutions: Sequence[Substitution],
) -> np.ndarray:
    """By portfolio and measure, from 0 to 1. `contributions` has a row for each holding."""
    owner, shares = book.exposures.portfolio, np.zeros((len(losses), len(tails)))
    if not substitutions:
        return shares
    filled, factors = _filled_factors(plan, substitutions), _factors_of_holdings(plan, book)
    today = _filled_today(plan, book, factors, substitutions)
    factors = np.where(np.count_nonzero(filled, axis=1)[factors] > 0, factors, -1)
    touched = np.flatnonzero((factors >= 0).any(axis=1))
    # Exposures that share their filled factors share a pattern of filled scenarios.
    distinct, pattern = np.unique(factors[touched], axis=0, return_inverse=True)
    patterns: np.ndarray = reduce(np.logical_or, (filled[column] for column in distinct.T))
    scenarios, weights = tail_weights(losses, tails)
    for m, (measure, tail) in enumerate(zip(MEASURES, tails, strict=True)):
        weight = np.abs(weights[owner[touched], m])
        in_tail = (patterns[pattern[:, None], scenarios[owner[touched], m]] * weight).sum(axis=1)
        overall, counts = patterns[:, tail.columns].mean(axis=1), np.zeros(len(owner))
        counts[touched] = np.maximum(in_tail, overall[pattern])
        counts[today] = 1
        size = np.abs(contributions[measure].to_numpy())
        whole, part = (sums(owner, amounts, len(losses)) for amounts in (size, size * counts))
        np.divide(part, whole, out=shares[:, m], where=whole > 0)
    return shares


def substituted_margin(portfolios: pd.DataFrame, shares: np.ndarray, total: Total) -> np.ndarray:
    """The Initial Margin that rests on substituted data, for rows of the portfolios table.

    Each measure, with its add-on, weighs as it does in ruling 16. The other parts come from no
    scenario, and so count for nothing.
    """
    measures = np.column_stack(
        [portfolios[name] + portfolios[f"{name}_decorrelation"] for name in MEASURES]
    )
    blend = measures * [total.ordinary_weight, total.stressed_weight]
    parts = np.where(portfolios[["stressed_uplift"]] > 0, blend, measures * [1, 0])
    return np.asarray((parts * shares).sum(axis=1))
