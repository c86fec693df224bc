"""model.toml: the parameters of the method."""

import hashlib
import os
import tomllib
from collections.abc import Mapping, Sequence
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializationInfo,
    ValidationError,
    field_serializer,
    model_validator,
)

from riskcube.findings import Findings
from riskcube.inputs import access, limits
from riskcube.inputs.tables import SECTIONS


def _in_order(period: tuple[date, date]) -> tuple[date, date]:
    if period[0] > period[1]:
        raise ValueError(f"the period starts on {period[0]}, after it ends")
    return period


def _axis(points: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(sorted(set(points)))


Whole = Annotated[int, Field(strict=True)]
Real = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Days = Annotated[Whole, Field(ge=1, le=limits.SCENARIOS)]
Share = Annotated[Real, Field(ge=0, le=1)]
Period = Annotated[tuple[date, date], AfterValidator(_in_order)]
Axis = Annotated[
    tuple[Annotated[Real, Field(gt=0)], ...],
    Field(min_length=1, max_length=limits.PIVOTS_PER_AXIS),
    AfterValidator(_axis),
]


class Settings(BaseModel):
    """A TOML table: unchangeable, and strict about its keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, given: Any) -> Any:
        """Keys and words may be written in any case. Ids may not."""
        if not isinstance(given, Mapping):
            return given
        values = {}
        for written, value in given.items():
            key = str(written).lower()
            if key not in cls.model_fields:
                values[written] = value
            elif key in values:
                raise ValueError(f"{key} is given twice")
            elif key.endswith("currency") and isinstance(value, str):
                values[key] = value.upper() if value.islower() else value  # GBp is not GBP
            else:
                values[key] = _respelt(value, _words(cls.model_fields[key].annotation))
        return values


def _words(annotation: Any) -> dict[str, str]:
    """The words that a field may take, by their lower case."""
    if isinstance(annotation, str):
        return {annotation.lower(): annotation}
    return {k: word for inner in get_args(annotation) for k, word in _words(inner).items()}


def _respelt(value: Any, words: Mapping[str, str]) -> Any:
    if words and isinstance(value, list | tuple):
        return [_respelt(item, words) for item in value]
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value


class Measure(Settings):
    """How a distribution of losses becomes one figure."""

    holding_period: Annotated[Whole, Field(ge=1, le=250)] = 2
    confidence: Annotated[Real, Field(ge=0.5, lt=1)] = 0.995
    measure: Literal["es", "var"] = "es"
    tails: Literal["single", "double"] = "single"
    tail_decay: Annotated[Real, Field(gt=0, le=1)] = 1.0


class Ordinary(Measure):
    lookback: Days = 1250
    scaling_window: Annotated[Days, Field(ge=2)] = 60
    smoothing: Annotated[Real, Field(gt=0, lt=1)] = 0.98
    scaling: Literal["mid", "full"] = "mid"


class Stressed(Measure):
    periods: tuple[Period, ...] = ()


class Total(Settings):
    ordinary_weight: Share = 0.75
    stressed_weight: Share = 0.25
    decorrelation: Share = 0.8
    roll_off: Annotated[bool, Field(strict=True)] = True


class SectionSettings(Settings):
    """Initial Margin outside equities. A key that a table leaves out is the top-level table's."""

    initial_margin: Annotated[bool, Field(strict=True)] = False
    ordinary: Ordinary = Ordinary()
    stressed: Stressed = Stressed()
    total: Total = Total()

    @field_serializer("ordinary", "stressed", "total")
    def _only_what_is_given(self, table: Settings, info: SerializationInfo) -> dict[str, Any]:
        """Written in full, a table would no longer inherit when it is read again."""
        return table.model_dump(mode=info.mode, exclude_unset=True)


class CommoditySettings(SectionSettings):
    sub_days: Annotated[Whole, Field(ge=0, le=250)] | None = None
    absolute_returns: tuple[str, ...] = ()
    delivery_floor_pct: Annotated[Real, Field(ge=0, le=1000)] = 0.0


class Model(Settings):
    """The method's parameters, named as in model.toml."""

    clearing_currency: Annotated[str, Field(min_length=1)] = "EUR"
    tree_steps: Annotated[Whole, Field(ge=1, le=limits.TREE_STEPS)] = 100
    pivot_moneyness: Axis = (0.9, 1.0, 1.1)
    pivot_years: Axis = (0.1, 0.5, 1.0)
    max_stale_days: Annotated[Whole, Field(ge=0, le=250)] = 5
    gap_move_pct: Annotated[Real, Field(gt=0)] = 15.0
    missing_vol_returns: Literal["error", "zero"] = "error"
    ordinary: Ordinary = Ordinary()
    stressed: Stressed = Stressed()
    total: Total = Total()
    commodity: CommoditySettings = CommoditySettings()
    fixed_income: SectionSettings = SectionSettings()

    @model_validator(mode="after")
    def _var_has_an_observation(self) -> Self:
        for section in self.margined_sections:
            ordinary = self.for_section(section).ordinary
            if ordinary.measure == "var" and ordinary.lookback < 2:
                raise ValueError("VaR needs an ordinary.lookback of 2 or more")
        return self

    @property
    def margined_sections(self) -> tuple[str, ...]:
        """The sections that have Initial Margin."""
        return tuple(
            name for name in SECTIONS if getattr(self._table(name), "initial_margin", True)
        )

    def _table(self, section: str) -> "Model | SectionSettings":
        """The top level is that of the one section that has no table."""
        table: Model | SectionSettings = getattr(self, section, self)
        return table

    def for_section(self, section: str) -> Self:
        """The model with the section's own parameters at the top level."""
        if self._table(section) is self:
            return self
        tables = {}
        for name in ("ordinary", "stressed", "total"):
            table = getattr(getattr(self, section), name)
            given = {key: getattr(table, key) for key in table.model_fields_set}
            tables[name] = getattr(self, name).model_copy(update=given)
        return self.model_copy(update=tables)

    def in_force(self, section: str) -> dict[str, Any]:
        """The parameters of one section's Initial Margin, with what it inherits."""
        tables = self.for_section(section).model_dump(mode="json")
        of_section = tables.get(section, {})
        general = {k: v for k, v in (tables | of_section).items() if not isinstance(v, dict)}
        return general | {name: tables[name] for name in ("ordinary", "stressed", "total")}

    def with_periods(
        self, periods: tuple[tuple[date, date], ...], sections: Sequence[str] | None = None
    ) -> Self:
        """The same model with other stress periods in some sections; by default, in all."""

        def changed(owner: Model | SectionSettings) -> dict[str, Any]:
            return {"stressed": owner.stressed.model_copy(update={"periods": periods})}

        update: dict[str, Any] = {}
        for name in sections or self.margined_sections:
            owner = self._table(name)
            update |= (
                changed(owner) if owner is self else {name: owner.model_copy(update=changed(owner))}
            )
        return self.model_copy(update=update)


S = TypeVar("S", bound=Settings)


def read_toml(path: Path, findings: Findings, checksums: dict[str, str]) -> dict[str, Any] | None:
    try:
        before = access.state(path)
        with access.reading(path):
            data = path.read_bytes()
        if access.state(path) != before:
            raise access.changed(path.name)
        checksums[path.name] = hashlib.sha256(data).hexdigest()
        is_utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace"))
    except OSError as error:
        findings.error(f"cannot be read: {error.strerror}", str(path))
    except tomllib.TOMLDecodeError as error:
        findings.error(f"is not valid TOML: {error}", path.name)
    return None


def validate(kind: type[S], values: Mapping[str, Any], file: str, findings: Findings) -> S | None:
    """The settings, or None with every fault recorded."""
    try:
        return kind.model_validate(values)
    except ValidationError as failure:
        for error in failure.errors():
            key = ".".join(part for part in error["loc"] if isinstance(part, str))
            message = error["msg"].removeprefix("Value error, ")
            if error["type"] == "extra_forbidden":
                known = _keys(kind)
                same = [name for name in known if name.endswith(f".{error['loc'][-1]}")]
                nearest = same or get_close_matches(key, known, 1, 0)
                message = f"unknown key; did you mean {nearest[0]}?"
            elif error["type"] not in ("value_error", "missing"):
                message = f"{message}, not {error['input']!r}".replace("Input should", "must")
            findings.error(f"{key}: {message}" if key else message, file)
    return None


def _keys(kind: Any, prefix: str = "") -> list[str]:
    """Every dotted key below a settings class, through lists and optional tables too."""
    if not (isinstance(kind, type) and issubclass(kind, Settings)):
        return [key for inner in get_args(kind) for key in _keys(inner, prefix)]
    return [
        key
        for name, field in kind.model_fields.items()
        for key in [prefix + name, *_keys(field.annotation, f"{prefix}{name}.")]
    ]


def load_model(
    folder: Path,
    source: Model | str | os.PathLike[str] | None,
    findings: Findings,
    checksums: dict[str, str],
) -> Model | None:
    """The model given, else the folder's model.toml, else the defaults. None if it is faulty."""
    if isinstance(source, Model):
        return source
    path = Path(source or folder / "model.toml")
    if source is None and not access.status(path):
        return Model()
    values = read_toml(path, findings, checksums)
    if values is not None and _is_empty(values):
        text = (
            "{} has no settings, so the defaults were used, and only equities carry Initial Margin;"
            " restore it, or remove it if the defaults are meant"
        )
        findings.warn("empty_model", path.name, text, scope="all")
    return None if values is None else validate(Model, values, path.name, findings)


def _is_empty(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_empty, value.values()))
