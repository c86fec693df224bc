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
    """

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.dates not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--dates takes dmy, mdy or ymd, not {self.dates!r}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal takes point or comma, not {self.decimal!r}")
        try:
            codecs.decode(b"", self.encoding or "utf-8") + ""
        except (LookupError, TypeError):
            raise InputError(f"--encoding {self.encoding} is unknown; try cp1252") from None
        for target in self.columns:
            if target.count(".") != 1:
                raise InputError(f"--column takes TABLE.COLUMN=HEADER, not {target!r}")
