"""The margin methodology: arrays and tables in, arrays and tables out."""

from riskcube.findings import InputError, Problem

__version__ = "0.5.0"
__all__ = ["InputError", "Problem", "__version__"]
