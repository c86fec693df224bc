"""What users tell the reader where a file cannot speak for itself."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from riskcube.findings import InputError
from riskcube.inputs.reading import ticks

FILE = "reading.toml"
_ADVISED = re.compile(r"(pass|with) --(dates|decimal|encoding|column|stamps|tenors|ticks)\b")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settles ambiguous files.

    `dates` is "dmy", "mdy" or "ymd", and `decimal` is "point" or "comma"; a file that shows its own
    form keeps it. `encoding` applies to text that is not Unicode. `columns` maps "table.column" to
    the header that stands for it, as in {"prices.close": "Kurs"}.

    `stamps` is "same-day" or "next-day", for time stamps that may be local midnights written in
    another zone. `tenors` is "days", "months" or "years", for a curve's headings without a unit.

    `ticks` is 8, 32, 64, 256 or "none", for prices such as 110'015. It may instead map instruments,
    patterns of them and tables to those, as in {"ZC*": 8, "bond_trades": 32}.
    """

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    stamps: str | None = None
    tenors: str | None = None
    ticks: int | str | Mapping[str, int | str] | None = None

    def __post_init__(self) -> None:
        for unit in self.tick_units.values():
            if unit not in ticks.UNITS:
                raise InputError(f"--ticks takes 8, 32, 64, 256 or none, not {unit!r}")
        if self.dates not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--dates takes dmy, mdy or ymd, not {self.dates!r}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal takes point or comma, not {self.decimal!r}")
        if self.stamps not in (None, "same-day", "next-day"):
            raise InputError(f"--stamps takes same-day or next-day, not {self.stamps!r}")
        if self.tenors not in (None, "days", "months", "years"):
            raise InputError(f"--tenors takes days, months or years, not {self.tenors!r}")
        try:
            codecs.decode(b"", self.encoding or "utf-8") + ""
        except (LookupError, TypeError):
            raise InputError(f"--encoding {self.encoding} is unknown; try cp1252") from None
        for target in self.columns:
            if target.count(".") != 1:
                raise InputError(f"--column takes TABLE.COLUMN=HEADER, not {target!r}")

    @property
    def tick_units(self) -> dict[str, str]:
        """By instrument, pattern or table, with "*" for all."""
        stated = self.ticks if isinstance(self.ticks, Mapping) else {"*": self.ticks}
        return {name: str(unit).lower() for name, unit in stated.items() if unit is not None}

    def over(self, stated: "ReadOptions") -> "ReadOptions":
        """These, and the `stated` ones wherever these say nothing."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        given["columns"] = {**stated.columns, **self.columns}
        given["ticks"] = stated.tick_units | self.tick_units or None
        return replace(stated, **given)


def with_reminder(message: str) -> str:
    """For a message on a table of an input folder."""
    return f"{message}; {FILE} can hold the option" if _ADVISED.search(message) else message
