"""The one reader of users' tables. It decides each form from the whole file, or says it cannot."""

from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.reader import Reader, concatenate, drop_duplicates, empty_table

__all__ = ["ReadOptions", "Reader", "concatenate", "drop_duplicates", "empty_table"]
