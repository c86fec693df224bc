"""Hypothetical scenarios: moves given for a whole class of risk factor, or for named ones."""

from collections.abc import Callable, Iterable, Mapping
from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from riskcube.findings import Findings, did_you_mean
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Real, Settings
from riskcube.market.currencies import curve_currencies, major

ALL = "*"
ONCE = np.ones(1)  # the multiples of a shock that is taken as it stands
WORTHLESS = 1e-9  # what is left of a close that is wiped out: a log return cannot reach 0
MOVES = ("prices_pct", "prices_by", "vols_pct", "rates_bp", "spreads_bp", "fx_pct")
Percent = Annotated[Real, Field(gt=-100)]


class Shock(Settings):
    """Each move is a number for the whole class, or a table by name in which "*" is the rest."""

    name: Annotated[str, Field(min_length=1)]
    prices_pct: dict[str, Percent] = Field(default_factory=dict)
    vols_pct: dict[str, Percent] = Field(default_factory=dict)
    rates_bp: dict[str, Real] = Field(default_factory=dict)
    fx_pct: dict[str, Percent] = Field(default_factory=dict)
    prices_by: dict[str, Real] = Field(default_factory=dict)  # in each price's own unit
    spreads_bp: dict[str, Real] = Field(default_factory=dict)

    @field_validator(*MOVES, mode="before")
    @classmethod
    def _by_name(cls, moves: object) -> object:
        return moves if isinstance(moves, dict) else {ALL: moves}

    @property
    def named_prices(self) -> list[str]:
        return [*self.prices_pct, *self.prices_by]

    def price_changes(
        self, multiples: np.ndarray, closes: np.ndarray, *names: Iterable[str]
    ) -> np.ndarray:
        """By multiple and close. Percentages compound, and amounts come on top."""
        relative = np.expm1(log_moves(multiples, self.prices_pct, *names))
        return relative * np.abs(closes) + np.outer(multiples, moves(self.prices_by, *names))

    def price_returns(
        self, multiples: np.ndarray, closes: np.ndarray, *names: Iterable[str]
    ) -> np.ndarray:
        """The same as log returns, for prices that stop at 0."""
        returns = log_moves(multiples, self.prices_pct, *names)
        if (moved := (amounts := moves(self.prices_by, *names)) != 0).any():
            growth = np.exp(returns[:, moved]) + np.outer(multiples, amounts[moved] / closes[moved])
            returns[:, moved] = np.log(np.maximum(growth, WORTHLESS))
        return returns

    def on_dividends(self, underlyings: Iterable[str]) -> "Shock":
        """For dividend futures, which move by their underlyings' percentages but not amounts."""
        left_out = {ALL, *underlyings}
        amounts = {name: by for name, by in self.prices_by.items() if name not in left_out}
        return self.model_copy(update={"prices_by": amounts})

    def with_prices_renamed(self, rename: Callable[[np.ndarray], np.ndarray]) -> "Shock":
        tables = {"prices_pct": self.prices_pct, "prices_by": self.prices_by}
        renamed = {
            key: dict(zip(rename(np.array(list(table), object)), table.values(), strict=True))
            for key, table in tables.items()
        }
        return self.model_copy(update=renamed)

    def spread_moves_bp(self, bonds: np.ndarray, reference: Reference) -> np.ndarray:
        """A bond answers to its own name, and then to its issuer's."""
        return moves(self.spreads_bp, bonds, reference.issuers(bonds))

    def curve_moves_bp(self, curves: np.ndarray, reference: Reference) -> np.ndarray:
        """A curve answers to its own name, and then to its currency."""
        currencies = curve_currencies(curves, reference)
        return np.array([_move(self.rates_bp, [c, *currencies[c]]) for c in curves], float)

    def fx_moves(
        self, multiples: np.ndarray, bases: Iterable[str], quotes: Iterable[str], home: str
    ) -> np.ndarray:
        """Log moves by multiple and pair. A currency's is its rise against `home`, which "*" leaves
        where it is."""
        table = {major(home): 0.0} | {major(code): move for code, move in self.fx_pct.items()}
        base, quote = (log_moves(multiples, table, map(major, side)) for side in (bases, quotes))
        return np.asarray(base - quote)

    def check_names(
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
                    advice = did_you_mean(name, known) or "take it out"
                    message = f"{key} names {name!r}, which no position depends on; {advice}"
                    findings.error(f"shock {self.name!r}: {message}", file)

    def check_curves(
        self, curves: Iterable[str], reference: Reference, file: str, findings: Findings
    ) -> None:
        """A curve that serves two currencies can make only one move."""
        for curve, currencies in curve_currencies(curves, reference).items():
            given = [self.rates_bp[c] for c in currencies if c in self.rates_bp]
            if curve in self.rates_bp or not given:
                continue
            serves = f"serves {' and '.join(currencies)}"
            if len(set(given)) > 1:
                message = f"the curve {curve} {serves}, which rates_bp moves apart; name the curve"
                findings.error(f"shock {self.name!r}: {message}", file)
            elif len(given) < len(currencies) and given[0] != self.rates_bp.get(ALL, 0.0):
                text = f"the curve {{}} {serves}, so shock {self.name!r} moves both; name the curve"
                findings.warn("shared_curve", curve, text, scope="curve")


def moves(table: Mapping[str, float], *names: Iterable[str]) -> np.ndarray:
    """Each thing's move: that of the first of its `names` that the table has, else of the rest."""
    return np.array([_move(table, choices) for choices in zip(*names, strict=True)], float)


def log_moves(
    multiples: np.ndarray, table: Mapping[str, float], *names: Iterable[str]
) -> np.ndarray:
    """By multiple and thing, for a table in percent. Relative moves compound."""
    return np.outer(multiples, np.log1p(moves(table, *names) / 100))


def _move(table: Mapping[str, float], names: Iterable[str]) -> float:
    return next((table[name] for name in names if name in table), table.get(ALL, 0.0))
