"""Numbers written with a decimal point or a decimal comma."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.inputs.reading.forms import Readings

_PATTERN = r"^[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?$"
_FORMS = {"point": (".", ","), "comma": (",", ".")}
_RATIO = r"(?i)^([\d.,]+)[ -]*(?::|for)[ -]*([\d.,]+)$"  # new shares for old: 3:2, 1-for-10
_TIDYING = (
    (r"[\x{2212}\x{2013}]", "-"),
    (r"^([(+-]?)\s*[$€£¥][\s\p{Z}]*|[\s\p{Z}]*[$€£¥]$", r"\1"),
    (r"^\((.*)\)$|^([^-+].*)-$", r"-\1\2"),
)
_SPACED = r"^[+-]?\d{1,3}([\p{Z}'\x{2019}]\d{3})+([.,]\d*)?$"


@dataclass(frozen=True)
class Plain:
    """A column that reads at once with a decimal point.

    `not_comma` counts the cells that could not be read with a decimal comma. `first_dotted` has the
    place and text of the first cell with a dot, and whether it could.
    """

    values: np.ndarray
    not_comma: int = 0
    first_dotted: tuple[int, str, bool] | None = None


def _pattern(form: str) -> str:
    mark, group = _FORMS[form]
    return _PATTERN.format(mark=f"[{mark}]", group=f"[{group}]")


def read_plain(cells: pa.ChunkedArray) -> Plain | None:
    """The quick way, unless some cell is unusual or the dots could all be thousands separators."""
    try:
        numbers = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if pc.all(pc.is_finite(numbers)).as_py() is False:
        return None
    has_dot = pc.match_substring(cells, ".")
    dotted = cells.filter(has_dot)
    if not len(dotted):
        return Plain(numbers.to_numpy())
    either = pc.match_substring_regex(dotted, _pattern("comma"))
    if not (not_comma := len(dotted) - pc.sum(either).as_py()):
        return None
    first = (pc.index(has_dot, True).as_py(), dotted[0].as_py(), either[0].as_py())
    return Plain(numbers.to_numpy(), not_comma, first)


def read_numbers(words: pa.Array, column: str) -> Readings:
    """Each word's value under each form; NaN where the form does not fit it."""
    if column.endswith("_pct"):
        words = pc.replace_substring_regex(words, r"[\s\p{Z}]*%$", "")
    if column == "ratio":
        new = _read(pc.replace_substring_regex(words, _RATIO, r"\1"))
        stated = pc.match_substring_regex(words, _RATIO)
        old = _read(pc.if_else(stated, pc.replace_substring_regex(words, _RATIO, r"\2"), "1"))
        return {form: new[form] / np.where(old[form] > 0, old[form], np.nan) for form in new}
    return _read(words)


def _read(words: pa.Array) -> Readings:
    for pattern, replacement in _TIDYING:
        words = pc.replace_substring_regex(words, pattern, replacement)
    joined = pc.replace_substring_regex(words, r"[\p{Z}'\x{2019}]", "")
    words = pc.if_else(pc.match_substring_regex(words, _SPACED), joined, words)
    readings = {}
    for form, (mark, group) in _FORMS.items():
        fits = pc.match_substring_regex(words, _pattern(form))
        bare = pc.replace_substring(pc.replace_substring(words, group, ""), mark, ".")
        values = pc.if_else(fits, bare, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
        readings[form] = np.where(np.isfinite(values), values, np.nan)
    return readings
