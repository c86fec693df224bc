"""Numbers written with a decimal point or a decimal comma."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.inputs.reading.forms import Readings

_PATTERN = r"^[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?$"
_FORMS = {"point": (".", ","), "comma": (",", ".")}
_EITHER = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"
_TIDYING = (
    (r"[\x{2212}\x{2013}]", "-"),
    (r"^([(+-]?)\s*[$€£¥][\s\p{Z}]*|[\s\p{Z}]*[$€£¥]$", r"\1"),
    (r"^\((.*)\)$|^([^-+].*)-$", r"-\1\2"),
)
_SPACED = r"^[+-]?\d{1,3}([\p{Z}'\x{2019}]\d{3})+([.,]\d*)?$"


@dataclass(frozen=True)
class Plain:
    """A column that reads at once with a decimal point. It `proves` it if a cell must."""

    values: np.ndarray
    proves: bool


def read_plain(cells: pa.ChunkedArray) -> Plain | None:
    """The quick way, unless some cell is unusual or the dots could all be thousands separators."""
    try:
        numbers = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if pc.all(pc.is_finite(numbers)).as_py() is False:
        return None
    dotted = cells.filter(pc.match_substring(cells, "."))
    for sample in (dotted[:1000], dotted):
        if pc.all(pc.match_substring_regex(sample, _EITHER)).as_py() is False:
            return Plain(numbers.to_numpy(), True)
    return None if len(dotted) else Plain(numbers.to_numpy(), False)


def read_numbers(words: pa.Array, percent: bool) -> Readings:
    """Each word's value under each form; NaN where the form does not fit it."""
    if percent:
        words = pc.replace_substring_regex(words, r"[\s\p{Z}]*%$", "")
    for pattern, replacement in _TIDYING:
        words = pc.replace_substring_regex(words, pattern, replacement)
    joined = pc.replace_substring_regex(words, r"[\p{Z}'\x{2019}]", "")
    words = pc.if_else(pc.match_substring_regex(words, _SPACED), joined, words)
    readings = {}
    for form, (mark, group) in _FORMS.items():
        fits = pc.match_substring_regex(
            words, _PATTERN.format(mark=f"[{mark}]", group=f"[{group}]")
        )
        bare = pc.replace_substring(pc.replace_substring(words, group, ""), mark, ".")
        values = pc.if_else(fits, bare, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
        readings[form] = np.where(np.isfinite(values), values, np.nan)
    return readings
