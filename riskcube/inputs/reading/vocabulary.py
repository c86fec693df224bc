"""The words that headers and cells use, in the languages of Euronext's markets and neighbours."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def fold(word: str) -> str:
    """A word without case, accents, spaces or punctuation. A percent sign becomes `pct`."""
    letters = unicodedata.normalize("NFKD", word.replace("%", "pct")).casefold()
    return re.sub(r"[\W_]", "", letters)


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# Headers of downloaded series, best first. An adjusted close is never the close.
DATE_HEADERS = _words("date data datum fecha dato datetime timestamp time day observationdate")
CLOSE_HEADERS = _words(
    "close closelast closingprice closeprice chiusura cloture schlusskurs schluss cierre fecho"
    " fechamento slotkoers slot sluttkurs last lastprice pxlast ultimo dernier zuletzt laatste"
    " price prezzo prix precio preco"
)
OTHER_SERIES_HEADERS = _words("open high low volume adjclose adjustedclose")

TRUE = _words("true t yes y 1 vero si vrai oui wahr ja verdadero verdadeiro sim waar sann")
FALSE = _words("false f no n 0 falso faux non falsch nein nao onwaar nee usann nei")
SYNONYMS = {
    "call": ("c",),
    "put": ("p",),
    "european": ("e",),
    "american": ("a",),
    "long": ("l", "buy"),
    "short": ("s", "sell"),
    "exercised": ("assigned",),
    "etp": ("etf", "etn", "etc"),
    "ACT/ACT-ICMA": _words(
        "actact actualactual actualactualicma actactisma actualactualisma actactbond"
        " actualactualbond isma99"
    ),
    "ACT/ACT-ISDA": _words("actualactualisda actacthistorical actualactualhistorical"),
    "ACT/360": _words("actual360 a360"),
    "ACT/365": _words("act365f act365fixed actual365 actual365f actual365fixed a365 a365f"),
    "30/360": _words("30360bondbasis bondbasis 30360bond 30a360 360360 30360isda"),
    "30/360-US": _words("30u360 30us360 us30360 30360usa 30360sia"),
    "30E/360": _words(
        "30e360eurobondbasis eurobondbasis 30360eurobondbasis 30360european 30360icma 30360isma"
        " 30e360icma isma30360 30s360"
    ),
    "30E/360-ISDA": _words("30360german german 30e360german"),
}

# What exports write for an empty cell. In an identifier they are text like any other.
EMPTY_MARKS = ("", "na", "n/a", "null", "none", "-", "--", "\\n", "nat")
# What downloads write on a day without a value.
GAP_MARKS = (*EMPTY_MARKS, "nan", "#n/a", ".", "nd", "n.a.", "n.d.")

_MONTH_NAMES = (
    "january gennaio janvier januar enero janeiro januari",
    "february febbraio fevrier februar febrero fevereiro februari",
    "march marzo mars marz marco maart mrt mrz",
    "april aprile avril abril",
    "may maggio mai mayo maio mei",
    "june giugno juin juni junio junho",
    "july luglio juillet juli julio julho",
    "august agosto aout augustus",
    "september settembre septembre septiembre setembro",
    "october ottobre octobre oktober octubre outubro",
    "november novembre noviembre novembro",
    "december dicembre decembre dezember diciembre dezembro desember",
)


def month_number(word: str) -> int | None:
    """The month that a name or its abbreviation stands for, if there is just one."""
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(fold(word)) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None
