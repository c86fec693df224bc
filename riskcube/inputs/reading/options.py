"""What users tell the reader where a file cannot speak for itself."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field

from riskcube.findings import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settles ambiguous files.

    `dates` is "dmy", "mdy" or "ymd", and `decimal` is "point" or "comma"; a file that shows its own
    form keeps it. `encoding` applies to text that is not Unicode. `columns` maps "table.column" to
    the header that stands for it, as in {"prices.close": "Kurs"}.

    `stamps` is "same-day" or "next-day", for time stamps that may be local midnights written in
    another zone. `tenors` is "days", "months" or "years", for a curve's headings without a unit.
    """

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    stamps: str | None = None
    tenors: str | None = None

    def __post_init__(self) -> None:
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
