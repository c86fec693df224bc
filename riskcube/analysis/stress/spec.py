"""A stress test's spec."""

from collections import Counter
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from riskcube.inputs.model import Period, Real, Settings, Whole
from riskcube.market.shocks import MOVES, Shock


class StressSpec(Settings):
    """Amounts are in the model's clearing currency."""

    holding_period: Annotated[Whole, Field(ge=1, le=250)] | None = None  # else the stressed one
    periods: tuple[Period, ...] = ()
    buffer_pct: Annotated[Real, Field(ge=0, le=1000)] = 10.0
    minimum_contribution: Annotated[Real, Field(ge=0, le=1e18)] = 0.0
    fund: Annotated[Real, Field(gt=0, le=1e18)] | None = None  # today's, for the reverse test
    lookback_days: Annotated[Whole, Field(ge=1, le=36_500)] | None = None  # else all that is given
    shock: tuple[Shock, ...] = ()

    @field_validator("shock")
    @classmethod
    def _distinct_and_moving(cls, shocks: tuple[Shock, ...]) -> tuple[Shock, ...]:
        for name, count in Counter(shock.name for shock in shocks).items():
            if count > 1:
                raise ValueError(f"two have the name {name!r}; rename one")
        for shock in shocks:
            if shock == Shock(name=shock.name):
                raise ValueError(f"{shock.name!r} moves nothing; give one of {', '.join(MOVES)}")
        return shocks

    @model_validator(mode="after")
    def _has_scenarios(self) -> Self:
        if not (self.periods or self.shock):
            raise ValueError("lists no scenarios; add periods or a [[shock]]")
        return self
