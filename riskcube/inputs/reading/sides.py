"""The words for the side of a trade or a position. Any other word has no side."""

import re

import numpy as np

from riskcube.inputs.reading.vocabulary import fold, words

_BUYING = words(
    "buy buys bought bot purchase cover acquisto achat kauf kaufen compra comprar koop aankoop"
    " kopen kjøp køb köp osto kupno nákup vétel"
)
_SELLING = words(
    "sell sells sold sld sale vendita vente verkauf verkaufen leerverkauf venta venda vender"
    " verkoop verkopen salg sälj myynti sprzedaż prodej eladás"
)
_BEFORE = words("you open opening close closing long short")
_AFTER = words(
    "toopen toclose tocover open opening close closing cover long short shortexempt"
    " openingtransaction closingtransaction àdécouvert alloscoperto encorto"
)
_PHRASE = re.compile(
    f"(?:{'|'.join(_BEFORE)})?"
    f"(?:(?P<buying>{'|'.join(_BUYING)})|{'|'.join(_SELLING)})"
    f"(?:{'|'.join(_AFTER)})?"
)
_SHORT_FORMS = {
    **dict.fromkeys(words("long l b k bto btc bo bc"), 1.0),
    **dict.fromkeys(words("short s v sto stc so sc ss sshort"), -1.0),
}
# Elsewhere an A may be an ask or an assignment, and a C a close or a call.
_INITIALS = {"a": words("a/v achat/vente sens segno"), "c": words("c/v compra/venta compra/venda")}


def sign(word: str, heading: str = "") -> float:
    """1 for a purchase or a long, -1 for a sale or a short, and NaN for anything else."""
    word = fold(word)
    if phrase := _PHRASE.fullmatch(word):
        return 1.0 if phrase["buying"] else -1.0
    return 1.0 if fold(heading) in _INITIALS.get(word, ()) else _SHORT_FORMS.get(word, np.nan)


def is_held(word: str) -> bool:
    """Whether it speaks of a position, and not of a trade."""
    return fold(word) in ("long", "l", "short")


def is_sale(word: str) -> bool:
    """Under any heading. Three letters may as well be a ticker or a market."""
    return sign(word) < 0 and (len(fold(word)) > 3 or fold(word) == "sld")
