"""reading.toml: the reading options that an input folder states for itself."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from riskcube.findings import Findings, InputError, did_you_mean
from riskcube.inputs import tables
from riskcube.inputs.model import Settings, read_toml, validate
from riskcube.inputs.reading.options import FILE, ReadOptions
from riskcube.inputs.schema import Table

_TABLES = {table.name for table in vars(tables).values() if isinstance(table, Table)}
_TABLES |= {"classes", "risk_arrays", "deposits", "parameters"}  # MARS's


class _Stated(Settings):
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    stamps: str | None = None
    tenors: str | None = None
    ticks: Any = None
    columns: dict[str, Any] | None = None


def stated_options(path: Path, checksums: dict[str, str]) -> ReadOptions:
    """A fault raises at once, since every table might be misread."""
    findings = Findings()
    stated = validate(_Stated, read_toml(path, findings, checksums) or {}, FILE, findings)
    values = (stated or _Stated()).model_dump(exclude_none=True)
    values = {k: _dotted(v) if isinstance(v, dict) else str(v).lower() for k, v in values.items()}
    for target in values.get("columns", ()):
        if (table := target.partition(".")[0]) not in _TABLES:
            advice = f"write TABLE.COLUMN; {did_you_mean(table, _TABLES)}"
            findings.error(f"columns.{target}: unknown table; {advice}", FILE)
    if "\ufffd" in str(values):
        findings.error("is not Unicode text; save it as UTF-8", FILE)
    try:
        options = ReadOptions(**values)
    except InputError as error:
        findings.error(str(error).removeprefix("--"), FILE)
    findings.raise_problems()
    return options


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """TOML reads a key such as prices.close as a table within a table."""
    flat: dict[str, str] = {}
    for key, value in table.items():
        nested = isinstance(value, dict)
        flat |= _dotted(value, f"{prefix}{key}.") if nested else {prefix + key: str(value)}
    return flat
