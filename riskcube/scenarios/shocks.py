"""Hypothetical scenarios: moves given for a whole class of risk factor, or for named ones."""

from typing import Annotated

import numpy as np
import pandas as pd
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

    def check(self, factors: pd.DataFrame, file: str, findings: Findings) -> None:
        """A name that moves nothing is a slip, and would make the shock look milder than meant."""
        kinds = {
            "prices_pct": ["price", "nearby"],
            "vols_pct": ["vol"],
            "rates_bp": ["rate"],
            "fx_pct": ["fx"],
        }
        for key, moved in kinds.items():
            own = factors[factors["kind"].isin(moved)]
            known = {ALL, *own["name"], *(own["detail"] if key == "fx_pct" else ())}
            for name in sorted(getattr(self, key).keys() - known):
                message = f"shock {self.name!r}: {key} names {name!r}, which no position depends on"
                findings.error(message, file)

    def returns(self, kind: str, factors: pd.DataFrame, home: str) -> np.ndarray:
        """The shock as returns of factors of one kind.

        An FX move is a currency's rise against `home`, which "*" leaves where it is.
        """

        def moves(table: dict[str, float], column: str = "name") -> np.ndarray:
            return (
                np.array([table.get(name, table.get(ALL, 0.0)) for name in factors[column]]) / 100
            )

        if kind == "rate":
            return moves(self.rates_bp) / 100
        if kind == "nearby":
            return moves(self.prices_pct) * factors["value"].to_numpy()
        if kind == "fx":
            table = {home: 0.0} | self.fx_pct
            return np.log1p(moves(table)) - np.log1p(moves(table, "detail"))
        return np.log1p(moves(self.vols_pct if kind == "vol" else self.prices_pct))
