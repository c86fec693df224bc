"""What earlier releases did not store, supplied as their outputs are opened."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from riskcube.findings import Findings, Flag
from riskcube.inputs import tables
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.inputs.reading.vocabulary import fold
from riskcube.store.ownership import NOTE
from riskcube.store.publishing import Published

# The checks of release 0.2.0 that looked at one file. Each names it, in its subject or its text.
_OF_A_FILE = {
    *("assumed_base", "assumed_tenors", "doubtful_stamps", "empty_table", "fractions", "fx_units"),
    *("guessed_encoding", "midnight_stamps", "misspelt_name", "other_currency", "overruled_option"),
    *("read_as_fractions", "short_rows", "unlisted_split", "unread_column"),
}
_TRADES_AND_ACCOUNTS = (tables.POSITIONS, tables.BOND_TRADES, tables.ACCOUNTS)
_TABLES = {
    fold(table.name): table.name
    for table in (*_TRADES_AND_ACCOUNTS, *tables.HISTORY_TABLES, *tables.REFERENCE_TABLES)
}


# Release 0.2.0 asks this of the risk files of its runs. Ours list only splits that convert trades.
FOR_EARLIER_REPLICAS = {"converts_trades": True}
# Release 0.1.0 left this mark in a demo's input in place of a note of its files, and wrote these.
_DEMO_MARK = ".simulated"
_DEMO_FILES = re.compile(
    r"(accounts|bond_trades|bonds|borrow|dividends|extra_trades|fx|holidays|inflation|instruments"
    r"|mars_parameters|positions|rates|splits)\.csv|(option_quotes|prices)\.(csv|parquet)"
    r"|(model|sweep)\.toml"
)


def demo_files(names: Collection[str]) -> set[str]:
    """Which of a folder's files are those of a demo of release 0.1.0."""
    if _DEMO_MARK not in names or NOTE in names:
        return set()
    return {_DEMO_MARK, *filter(_DEMO_FILES.fullmatch, names)}


def _is_first_format(output: Published) -> bool:
    """Whether it is a run from before rulings 28 to 36."""
    return output.manifest["kind"] == "run" and "checks.parquet" not in output.manifest["outputs"]


def has_earlier_rules(manifest: Mapping[str, Any]) -> bool:
    """Whether it records a model from before format 3, or none."""
    return "roll_off" not in manifest.get("model", {}).get("total", {})


def model_of(output: Published) -> Model:
    settings = output.manifest["model"]
    if has_earlier_rules(output.manifest):
        settings = settings | {"total": settings["total"] | {"roll_off": False}}
    return Model.model_validate(settings)


def reference_of(output: Published, kept: Reference) -> Reference:
    return replace(kept, earlier_rules=has_earlier_rules(output.manifest))


def converts_trades(output: Published) -> bool:
    """Whether a run, or its risk files, put trades from before a split in today's shares."""
    return bool(output.manifest.get("converts_trades", not _is_first_format(output)))


def splits(table: pd.DataFrame) -> pd.DataFrame:
    """That of risk files from before format 3 has splits alone."""
    absent = {"factor": 1 / table["ratio"], "cash": 0.0, "last_close": float("nan")}
    absent |= {"volatility": 0.0, "old_terms": False}
    absent |= dict.fromkeys(["in_splits", "trades", "live"], True)
    return table.assign(**{name: value for name, value in absent.items() if name not in table})


def notices(run: Published) -> list[Flag]:
    """What to say of any figure that is worked out from it."""
    found = Findings()
    lacks = "has no roll-off margin, spread risk or delivery gap, and other rules for untidy data"
    text = f"the {{}} was made by an earlier release, which {lacks}; make it again"
    found.warn("older_run", ["run"] * has_earlier_rules(run.manifest), text, scope="all")
    return found.flags


def portfolios(table: pd.DataFrame, model: Model) -> pd.DataFrame:
    """A run of format 1 margined equities alone, with no overrides and no floors. Up to release
    0.2.0, two parts of the margin had no column; they are found by the rule of that time."""
    absent = {"section": "equity", "override_margin": 0.0, "delivery_floor": 0.0}
    absent |= {"roll_off_margin": 0.0, "delivery_gap": 0.0}
    table = table.assign(**{name: value for name, value in absent.items() if name not in table})
    if "stressed_uplift" in table:
        return table
    ordinary, stressed = (table[m] + table[f"{m}_decorrelation"] for m in ("ordinary", "stressed"))
    weights = {name: model.for_section(name).total for name in model.margined_sections}
    blend = ordinary * [weights[name].ordinary_weight for name in table["section"]]
    blend += stressed * [weights[name].stressed_weight for name in table["section"]]
    uplift = (blend - ordinary).clip(lower=0)
    rise = table["delivery_floor"] - (ordinary + uplift + table["override_margin"])
    return table.assign(stressed_uplift=uplift, to_delivery_floor=rise.clip(lower=0))


def warnings(checks: pd.DataFrame, flagged: pd.DataFrame) -> list[Flag]:
    """Release 0.2.0 kept flags only in a run. Its other outputs' tables give one an account."""
    rows = flagged.merge(checks)
    rows["date"] = rows["date"].dt.strftime("%Y-%m-%d").fillna("")
    cells = rows[["check", "detail", "subject", "date", "account"]].to_numpy()
    return [
        Flag(check, "warning", detail, (subject,), date, "account", (account,), True)
        for check, detail, subject, date, account in cells
    ]


def origin_of(flag: dict[str, Any], files: Iterable[str]) -> list[str]:
    """The table and the file that a flag of release 0.2.0 came from, of the `files` that it read.

    Where several could be meant, one of trades or accounts is taken, which is the more private.
    """
    if flag["check"] == "repeated_rows":
        return [flag["subjects"][0], ""]
    words = " ".join([flag["text"], *flag["subjects"]]) if flag["check"] in _OF_A_FILE else ""
    private = [table.name for table in _TRADES_AND_ACCOUNTS]
    named = [[_table_of(file), file] for file in files if file in words]
    return max(named, key=lambda origin: (origin[0] in private, len(origin[1])), default=["", ""])


def _table_of(file: str) -> str:
    return _TABLES.get(fold(re.split(r"[./]", file)[0]), "")
