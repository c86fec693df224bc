"""The instruments table, checked against what each kind of product needs."""

import numpy as np
import pandas as pd

from riskcube.checks import terms as checks
from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference, read_reference
from riskcube.inputs.reading import Reader
from riskcube.inputs.tables import CASH_KINDS, FUTURE_KINDS
from riskcube.products import listed_bonds, registry
from riskcube.sections.registry import COMMODITY, EQUITY

_DERIVATIVES = (*FUTURE_KINDS, "option")
_USUAL_MULTIPLIER = dict.fromkeys(["stock", "etp", "fund"], 1.0) | dict.fromkeys(
    listed_bonds.KINDS, 0.01
)


def read_instruments(reader: Reader) -> Reference:
    """The reference tables, with every instrument's multiplier."""
    reference, findings = read_reference(reader, registry.kinds()), reader.findings
    rows = reference.instruments
    unsized, derivative = rows["multiplier"].isna(), ~rows["kind"].isin(CASH_KINDS)
    if not unsized[derivative].all():
        text = "instruments: {} have no multiplier, and take 1"
        findings.warn("default_multiplier", rows["instrument"][derivative & unsized], text)
    rows["multiplier"] = rows["multiplier"].fillna(_usual_multipliers(rows).fillna(1.0))
    _check_terms(reference, findings)

    shared = (rows["section"] == EQUITY.name) & reference.ids.isin(COMMODITY.products(reference))
    text = (
        "{} names both a commodity product and an instrument of the equity section, so quotes and"
        " shocks under that name may reach the wrong one; rename one"
    )
    findings.warn("shared_name", rows["instrument"][shared], text)
    bond = lookup(labels(reference.bonds["instrument"]), rows["instrument"])
    alike = pick(labels(reference.bonds["currency"]), bond, "") == labels(rows["currency"])
    alike &= rows["kind"].isin(listed_bonds.KINDS).to_numpy()
    text = (
        "{} has another kind or currency in instruments than in bonds, and one close serves both;"
        " correct one, or rename it"
    )
    findings.warn("shared_name", rows["instrument"][(bond >= 0) & ~alike], text)
    quoted = reference.overrides.dropna(subset="implied_vol_pct")
    misplaced = quoted[reference.describe(labels(quoted["instrument"]), "kind") != "option"]
    known = misplaced["instrument"].isin([*reference.ids, *reference.bonds["instrument"]])
    findings.reject(misplaced[known], "implied_vol_pct", "{instrument} is not an option")
    return reference


def _usual_multipliers(rows: pd.DataFrame) -> pd.Series:
    return rows["kind"].map(_USUAL_MULTIPLIER).astype(float)


def _check_terms(reference: Reference, findings: Findings) -> None:
    rows = reference.instruments
    needs: dict[str, pd.Series] = {}
    for product in registry.PRODUCTS:
        of_product = rows["kind"].isin(product.kinds) & (rows["section"] == product.section.name)
        for column in product.columns:
            needs[column] = of_product | needs.get(column, False)
    for column, needed in needs.items():
        message = f"is empty; {{instrument}} is of kind {{kind}}, which needs its {column}"
        findings.reject(rows[needed & rows[column].isna()], column, message)
    unstruck = (rows["strike"] < 0) | ((rows["strike"] == 0) & (rows["kind"] == "option"))
    findings.reject(rows[needs["strike"] & unstruck], "strike", "{strike:g} must be above 0")

    written, underlying = needs["underlying"], lookup(reference.ids, rows["underlying"])
    findings.reject(
        rows[written & rows["underlying"].notna() & (underlying < 0)],
        "underlying",
        "unknown instrument {underlying!r}; give it a row of its own in this table",
    )
    findings.reject(
        rows[written & (underlying >= 0) & rows["kind"].isin(_DERIVATIVES).to_numpy()[underlying]],
        "underlying",
        "{underlying} is a derivative; the equity method prices from a cash instrument or an index",
    )
    findings.reject(
        rows[(rows["benchmark_beta"].fillna(1) != 1) & rows["benchmark"].isna()],
        "benchmark",
        "is empty, so the benchmark_beta of {instrument} has nothing to gear; name one",
    )
    message = "would fill in returns of 0; give {instrument} another benchmark"
    findings.reject(rows[rows["benchmark_beta"] == 0], "benchmark_beta", message)
    findings.reject(
        rows[rows["period_start"] >= rows["expiry"]],
        "period_start",
        "{period_start} must be before the expiry, {expiry}",
    )


def check_multipliers(contracts: pd.DataFrame, listed: pd.DataFrame, findings: Findings) -> None:
    """Against the usual one of its kind, or else against the others on its underlying.

    A derivative that is alone of its kind goes by the other kinds, unless it is on dividends.
    """
    family = listed.groupby(["kind", "underlying", "currency"], observed=True)["multiplier"]
    on_price = listed[listed["kind"].isin(_DERIVATIVES) & (listed["kind"] != "dividend_future")]
    wider = on_price.groupby(["underlying", "currency"], observed=True)["multiplier"]
    alone = family.transform("size") == 1
    derivative = contracts["kind"].isin(_DERIVATIVES).to_numpy()
    usual = _usual_multipliers(listed) * listed["pool_factor"]
    medians = [  # if half are wrong, nothing tells which half
        usual.fillna(wider.transform("quantile", interpolation=side).where(alone)).fillna(
            family.transform("quantile", interpolation=side)
        )
        for side in ("lower", "higher")
    ]
    checks.odd_multiplier(
        contracts, np.array(medians)[:, contracts["listed"]], derivative, findings
    )


def refuse_unholdable(
    rows: pd.DataFrame,
    reference: Reference,
    listed: np.ndarray,
    date: np.datetime64,
    findings: Findings,
) -> None:
    """Say why no product takes these rows of positions, which are in the instruments `listed`."""
    instruments = reference.instruments.iloc[listed].set_axis(rows.index)
    rows, exercised = rows.assign(expiry=instruments["expiry"]), rows["status"] == "exercised"
    kind, commodity = instruments["kind"], instruments["section"] == COMMODITY.name
    misplaced = commodity & (exercised | ~kind.isin(["future", "option"]))
    unexercisable, expired = exercised & (kind != "option"), days_of(rows["expiry"]) < date
    message = "{instrument} is not an option, so it cannot be exercised"
    findings.reject(rows[unexercisable], "status", message)
    message = "{instrument}: the commodity section margins futures and open options only"
    findings.reject(rows[misplaced], "instrument", message)
    message = "{instrument} expired on {expiry}; remove the row, or mark an option as exercised"
    findings.reject(rows[~misplaced & ~unexercisable & expired], "instrument", message)
    message = "{instrument} cannot be margined until its row in instruments is corrected"
    findings.reject(rows[~misplaced & ~unexercisable & ~expired], "instrument", message)
