"""The one reader of users' tables. It decides each form from the whole file, or says it cannot."""

from riskcube.inputs.reading.duplicates import drop_duplicates
from riskcube.inputs.reading.frames import concatenate, empty_table
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.reader import Reader, read_frame

__all__ = ["ReadOptions", "Reader", "concatenate", "drop_duplicates", "empty_table", "read_frame"]
