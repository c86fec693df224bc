"""A sweep's spec, and the variants that it stands for."""

import itertools
import math
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from riskcube.checks.model import check_weights
from riskcube.findings import Findings
from riskcube.inputs import limits
from riskcube.inputs.model import Days, Model, Period, Settings, validate
from riskcube.market.shocks import Shock
from riskcube.sections.registry import SECTIONS

BASE = "base"
# The total stops at 0, and Initial Margin at the Ordinary figure, so each has many ties to break.
WORST_BY = ["total_margin", "initial_margin", "stressed"]


class NamedPeriods(Settings):
    name: str = Field(min_length=1)
    periods: tuple[Period, ...] = Field(min_length=1)


class Rolling(Settings):
    """Windows of `length` business days, `step` apart, the last ending on the last day."""

    length: Days
    step: Days
    start: date | None = None
    end: date | None = None


class SweptShock(Shock):
    """With `margin_after`, the shocked market is margined too, as the next business day's."""

    margin_after: Annotated[bool, Field(strict=True)] = False


class SweepSpec(Settings):
    stress: tuple[NamedPeriods, ...] = ()
    rolling: Rolling | None = None
    grid: dict[str, Any] = Field(default_factory=dict)
    shock: tuple[SweptShock, ...] = ()


@dataclass(frozen=True)
class Variant:
    name: str
    kind: str  # base, stress, rolling, grid or shock
    model: Model
    shock: Shock | None = None

    @property
    def span(self) -> tuple[date | None, date | None]:
        """The first and the last day of a variant that changes the stress periods."""
        days = [day for period in self.model.stressed.periods for day in period]
        return (min(days), max(days)) if self.kind in ("stress", "rolling") else (None, None)


def variants(
    spec: SweepSpec, model: Model, days: np.ndarray, file: str, findings: Findings
) -> list[Variant]:
    """`days` are the business days that a rolling window may hold."""
    found = [Variant(BASE, BASE, model)]
    found += [Variant(s.name, "stress", model.with_periods(s.periods)) for s in spec.stress]
    found += _rolling(spec.rolling, model, days, file, findings) if spec.rolling else []
    found += _grid(spec.grid, model, file, findings) if spec.grid else []
    found += [Variant(shock.name, "shock", model, shock) for shock in spec.shock]
    if spec == SweepSpec():
        findings.error("lists no variants; add [[stress]], [rolling], [grid] or [[shock]]", file)
    if len(found) > limits.VARIANTS:
        findings.error(f"{len(found):,} variants are past the limit of {limits.VARIANTS:,}", file)
    names, counts = np.unique([variant.name for variant in found], return_counts=True)
    for name in names[counts > 1]:
        findings.error(f"two variants are named {str(name)!r}; rename one", file)
    return found


def families(every: list[Variant]) -> list[list[Variant]]:
    """Variants that price a given scenario alike, and so can share it. The base's come first."""
    found: dict[str, list[Variant]] = {}
    for variant in every:
        model, measures = variant.model, {"ordinary", "stressed", "total"}
        left_out = dict.fromkeys(measures, True) | dict.fromkeys(list(SECTIONS)[1:], measures)
        # Outside equities, the holding period also decides labels and which repos count.
        periods = [
            model.for_section(name).ordinary.holding_period for name in model.margined_sections[1:]
        ]
        pricing = f"{model.model_dump_json(exclude=left_out)} {periods}"
        found.setdefault(pricing, []).append(variant)
    return list(found.values())


def _rolling(
    rolling: Rolling, model: Model, days: np.ndarray, file: str, findings: Findings
) -> list[Variant]:
    usable = [day for day in days.tolist() if (rolling.start or day) <= day <= (rolling.end or day)]
    if len(usable) < rolling.length:
        message = (
            f"rolling.length is {rolling.length:,}, and there are {len(usable):,} business days"
            " to roll over"
        )
        findings.error(message, file)
    lasts = reversed(range(len(usable) - 1, rolling.length - 2, -rolling.step))
    windows = [(usable[last - rolling.length + 1], usable[last]) for last in lasts]
    return [Variant(f"{w[0]} to {w[1]}", "rolling", model.with_periods((w,))) for w in windows]


def _dotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads a bare dotted key as nested tables, and a quoted one as it stands."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _weights(model: Model) -> list[tuple[float, float]]:
    totals = [model.for_section(name).total for name in model.margined_sections]
    return [(total.ordinary_weight, total.stressed_weight) for total in totals]


def _grid(grid: dict[str, Any], model: Model, file: str, findings: Findings) -> list[Variant]:
    axes = _dotted(grid)
    if bare := [key for key, values in axes.items() if not (isinstance(values, list) and values)]:
        findings.error(f"grid.{bare[0]} must be a list of values", file)
        return []
    if (count := math.prod(map(len, axes.values()))) > limits.VARIANTS:
        findings.error(f"{count:,} variants are past the limit of {limits.VARIANTS:,}", file)
        return []
    found = []
    for point in itertools.product(*axes.values()):
        values = model.model_dump()
        for key, value in zip(axes, point, strict=True):
            *tables, name = key.split(".")
            table = values
            while tables and isinstance(table.get(tables[0]), dict):
                table = table[tables.pop(0)]
            table[".".join([*tables, name])] = value
        changed = validate(Model, values, file, findings)
        if changed and changed.margined_sections != model.margined_sections:
            findings.error("grid: initial_margin cannot vary; set it in model.toml", file)
        elif changed:
            name = ", ".join(
                f"{key}={_shown(value)}" for key, value in zip(axes, point, strict=True)
            )
            found.append(Variant(name, "grid", changed))
            if _weights(changed) != _weights(model):
                check_weights(changed, f"{file}, variant {name}", findings)
    return found


def _shown(value: Any) -> str:
    return f"[{' '.join(map(_shown, value))}]" if isinstance(value, list) else str(value)
