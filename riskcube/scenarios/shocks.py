"""Hypothetical scenarios: moves given for a whole class of risk factor, or for named ones."""

from collections.abc import Iterable, Mapping
from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from riskcube.findings import Findings
from riskcube.inputs.model import Real, Settings

ALL = "*"
Percent = Annotated[Real, Field(gt=-100)]


class Shock(Settings):
    """Each move is a number for the whole class, or a table by name in which "*" is the rest."""

    name: Annotated[str, Field(min_length=1)]
    prices_pct: dict[str, Percent] = Field(default_factory=dict)
    vols_pct: dict[str, Percent] = Field(default_factory=dict)
    rates_bp: dict[str, Real] = Field(default_factory=dict)
    fx_pct: dict[str, Percent] = Field(default_factory=dict)

    @field_validator("prices_pct", "vols_pct", "rates_bp", "fx_pct", mode="before")
    @classmethod
    def _by_name(cls, moves: object) -> object:
        return moves if isinstance(moves, dict) else {ALL: moves}

    def check(
        self, moved: Mapping[str, set[str]], held: set[str], file: str, findings: Findings
    ) -> None:
        """A name that moves nothing is a slip, and would make the shock look milder than meant.

        `moved` has, for each key, the names that some risk factor answers to.
        """
        for key, known in moved.items():
            for name in sorted(getattr(self, key).keys() - known - {ALL}):
                if name in held:
                    text = (
                        f"shock {self.name!r} names {{}} in {key}, but cannot move it; name its"
                        " underlying or its curve"
                    )
                    findings.warn("shock_unmoved", name, text)
                else:
                    message = f"{key} names {name!r}, which no position depends on"
                    findings.error(f"shock {self.name!r}: {message}", file)


def moves(table: Mapping[str, float], *names: Iterable[str]) -> np.ndarray:
    """Each thing's move: that of the first of its `names` that the table has, else of the rest."""
    rest = table.get(ALL, 0.0)
    found = [next((table[n] for n in own if n in table), rest) for own in zip(*names, strict=True)]
    return np.array(found, float)
