"""The tables from which a member can work out its margins without our pricers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from riskcube.analysis.members.universe import Universe
from riskcube.columns import DAY, days_of, labels
from riskcube.margin.measures import MEASURES
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.pnl import scenario_fx
from riskcube.market.view import Market
from riskcube.products.listing import contract_keys
from riskcube.products.product import Marking
from riskcube.sections.registry import FIXED_INCOME, LABELS
from riskcube.store.panels import Panel

STATUSES = np.array(["open", "exercised"], object)
MARKINGS = np.array([marking.name.lower() for marking in Marking], object)
REFERENCE = ("instruments", "bonds", "inflation", "holidays", "dividends")
_TERMS = ("kind", "currency", "multiplier", "underlying", "expiry", "strike", "right", "group")
_BEFORE_SPLIT = 400 * DAY  # how far back a trade in a split share may look for its close


def parameters(plan: Plan) -> pd.DataFrame:
    """A row for each section that has Initial Margin."""
    rows = []
    for section in plan.revalued.values():
        model = section.market.model
        row: dict[str, Any] = {"section": section.catalogue.section, "date": str(plan.market.date)}
        row["clearing_currency"] = model.clearing_currency
        row["next_business_day"] = str(section.market.days_ahead(1))
        for name, tail in zip(MEASURES, section.tails, strict=True):
            settings = getattr(model, name)
            row |= {f"{name}_scenarios": len(tail.columns), f"{name}_tail_count": tail.size}
            for key in ("holding_period", "confidence", "measure", "tails", "tail_decay"):
                row[f"{name}_{key}"] = getattr(settings, key)
        rows.append(row | model.total.model_dump())
    return pd.DataFrame(rows) if rows else pd.DataFrame({"section": pd.array([], "str")})


def wanted(plan: SectionPlan) -> np.ndarray:
    """By contract, which have rows of their own. A repo's rate is read from its curve."""
    return np.asarray(plan.catalogue.contracts["term"] == 0)


def instruments(universe: Universe) -> pd.DataFrame:
    """A row for each instrument and status that can be priced."""
    parts = [
        _instruments(section)[wanted(section) & universe.priced(name)]
        for name, section in universe.plan.sections.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _instruments(plan: SectionPlan) -> pd.DataFrame:
    catalogue, marks = plan.catalogue, plan.catalogue.marks
    terms = catalogue.contracts.reindex(columns=list(_TERMS)).astype({"expiry": "datetime64[s]"})
    terms = terms.astype(dict.fromkeys(["kind", "currency", "underlying", "right", "group"], "str"))
    table = pd.DataFrame({"section": catalogue.section} | keys(plan, slice(None))).assign(
        **terms,
        label=np.append(LABELS, "")[catalogue.label],
        treatment=catalogue.trait("name"),
        derivative=catalogue.trait("derivative"),
        settled_daily=catalogue.trait("daily"),
        at_risk=catalogue.at_risk,
        charge=catalogue.charge,
        floor=catalogue.floor,
        **catalogue.close_out._asdict(),
    )
    table = table.astype({"risk_ends": "datetime64[s]", "returns_from": "str"})
    if marks is None:
        close = plan.market.latest_closes(catalogue.ids)
        return table.assign(marking="bond", pays_variation=False, close=close)
    return table.assign(
        marking=MARKINGS[marks.marking],
        pays_variation=marks.pays_variation,
        close=marks.close[:, 0],
        previous_close=marks.previous_close[:, 0],
        delivery_gain=marks.delivery_gain,
    )


def keys(plan: SectionPlan, contracts: np.ndarray | slice) -> dict[str, np.ndarray]:
    exercised = plan.catalogue.contracts["exercised"].to_numpy(int)
    return {"instrument": plan.catalogue.ids[contracts], "status": STATUSES[exercised[contracts]]}


def market_closes(plan: Plan) -> pd.DataFrame:
    """Where an instrument's closes on another market differ from its own."""
    words, amounts = np.empty(0, object), np.empty(0)
    parts = [
        dict.fromkeys(["instrument", "status", "market"], words)
        | dict.fromkeys(["close", "previous_close"], amounts)
    ]
    for section in plan.sections.values():
        if (marks := section.catalogue.marks) is not None:
            both = np.nan_to_num([marks.close, marks.previous_close])
            row, column = np.nonzero((both != both[:, :, :1]).any(axis=0))
            closes = {c: getattr(marks, c)[row, column] for c in ("close", "previous_close")}
            parts.append(keys(section, row) | {"market": marks.markets[column - 1]} | closes)
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def exchange_rates(plan: Plan) -> pd.DataFrame:
    """Today's, by section."""
    rows = [
        (name, *pair, rate)
        for name, section in plan.sections.items()
        for pair, rate in section.catalogue.rates.items()
    ]
    return pd.DataFrame(rows, columns=["section", "currency", "clearing_currency", "rate"])


def unpriced(universe: Universe) -> pd.DataFrame:
    listing, keys = universe.plan.listing, np.array(list(universe.unpriced), int)
    listed, reasons = listing.rows(keys), list(universe.unpriced.values())
    names = {"section": labels(listing.table["section"])[listed], "instrument": listing.ids[listed]}
    table = pd.DataFrame(names | {"status": STATUSES[keys % 2], "reason": reasons}, dtype="str")
    table = table[keys == contract_keys(listed, keys % 2)]  # but for the repo rates
    return table.sort_values([*names, "status"], ascending=[True, True, False], ignore_index=True)


def by_scenario(plan: SectionPlan, rows: Mapping[str, np.ndarray], values: np.ndarray) -> pa.Table:
    """The columns that name the `rows`, and then one for each scenario."""
    first = [pa.array(key, pa.string() if key.dtype == object else None) for key in rows.values()]
    return pa.table(
        [*first, *np.ascontiguousarray(values.T)], names=[*rows, *plan.scenarios.labels]
    )


def scenario_exchange_rates(plan: SectionPlan, returns: xr.DataArray) -> pa.Table:
    currency, clearing = np.array(list(plan.catalogue.rates), object).reshape(-1, 2).T
    values = scenario_fx(plan.catalogue, returns).values[0]
    return by_scenario(plan, {"currency": currency, "clearing_currency": clearing}, values)


def scenario_repo_rates(plan: SectionPlan, returns: xr.DataArray) -> pa.Table:
    """Each OIS curve, in percent."""
    names, tenors, rates = [], [np.empty(0)], [np.empty((0, len(plan.scenarios)))]
    for name, (today, factors) in plan.pricing.curves.items():
        if name.endswith("-OIS") and set(factors) <= set(returns["factor"].values):
            names += [name] * len(factors)
            tenors.append(today.tenors)
            rates.append(100 * (today.rates + returns.sel(factor=factors).values[0]))
    rows = {"curve": np.array(names, object), "tenor_days": np.concatenate(tenors)}
    return by_scenario(plan, rows, np.vstack(rates))


def splits(market: Market) -> pd.DataFrame:
    """Each corporate action so far, with each instrument whose trades it may convert."""
    events = market.actions.events
    exercises = ~events["live"] & ~events["old_terms"] & (not market.reference.earlier_rules)
    wanted = (events["trades"] | exercises) & market.actions.converts_trades
    return events[wanted].drop(columns=["closes", "strikes", "stated"])


def market_data(market: Market) -> pd.DataFrame:
    """What marking trades reads of history: OIS curves, bonds' quotes, and closes around splits."""
    bonds, today = labels(market.reference.bonds["instrument"]), np.array([market.date])
    split = splits(market).query("trades")
    names = np.setdiff1d(labels(split["instrument"]), bonds)
    days = np.arange(
        np.append(days_of(split["ex_date"]) - _BEFORE_SPLIT, today).min(), today[0] + DAY
    )

    def plain(dates: np.ndarray, series: np.ndarray, values: np.ndarray) -> Panel:
        return Panel(dates, series, np.full(len(series), "", object), values)

    ois = np.array([name.endswith("-OIS") for name in market.rates.names], bool)
    panels = [
        ("close", plain(today, bonds, market.for_section(FIXED_INCOME).latest_closes(bonds)[None])),
        ("accrued", plain(today, bonds, market.quoted_accrued(bonds)[None])),
        ("close", plain(days, names, market.closes(names, days))),
        ("rate", market.rates.select(slice(None), ois)),
        ("fx", market.fx.select(market.fx.dates >= market.recent_days()[0], slice(None))),
    ]
    return pd.concat([_as_rows(*each) for each in panels], ignore_index=True)


def _as_rows(kind: str, panel: Panel) -> pd.DataFrame:
    day, series = np.nonzero(~np.isnan(panel.values))
    columns = {"kind": kind, "date": panel.dates[day].astype("datetime64[s]")}
    words = {"name": panel.names[series], "detail": panel.details[series]}
    table = pd.DataFrame(columns | words | {"value": panel.values[day, series]})
    return table.astype(dict.fromkeys(["kind", *words], "str"))
