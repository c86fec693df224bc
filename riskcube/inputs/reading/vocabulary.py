"""The words that headers and cells use, in the languages of Euronext's markets and neighbours."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def fold(word: str) -> str:
    """A word without case, accents, spaces or punctuation. A percent sign becomes `pct`."""
    letters = unicodedata.normalize("NFKD", word.replace("%", "pct")).casefold()
    return re.sub(r"[\W_]", "", letters)


def currency_code(word: str) -> str:
    """`eur` is EUR, but GBp is not GBP."""
    return word.upper() if word.islower() else word


def words(text: str) -> tuple[str, ...]:
    return tuple(map(fold, text.split()))


# Headers of downloads, best first. An adjusted close is never the close.
DATE_HEADERS = words(
    "date data datum fecha dato datetime timestamp time day observationdate dates timeperiod"
    " tradedate tradingday pricedate quotedate asofdate businessdate handelstag séance"
    " datadiriferimento päivämäärä päivä dátum kuupäev ημερομηνία дата traddt __index_level_0__"
)
CLOSE_HEADERS = words(
    "close closelast closingprice closeprice clspric chiusura cloture schlusskurs schluss cierre"
    " fecho fechamento slotkoers slot sluttkurs last lastprice pxlast ultimo dernier zuletzt"
    " laatste price prezzo prix precio preco coursdeclôture fermeture prezzodichiusura"
    " preciodecierre preçodefecho slutkurs stängningskurs stängning lukkekurs päätöskurssi päätös"
    " zamknięcie kurszamknięcia záróár závěr závěrečnýkurz κλείσιμο закрытие derniercours"
    " ultimoprezzo letzter letzterkurs senaste seneste sidste siste viimeisin viimeksi ostatnio"
    " τελευταία kurs koers cours cotización cotação quotazione kurssi kurz árfolyam цена"
)
# A settlement price comes even before our own heading.
SETTLEMENT_HEADERS = words(
    "settle settlementprice settleprice dailysettlementprice pxsettle settlepr sttlmpric settl"
    " settlprice settlement prezzodiregolamento coursdecompensation abrechnungspreis"
    " preciodeliquidación dailysettlement dailysettle dailysettleprice settlepx settlementpx sett"
    " settprice clearingprice"
)
SYMBOL_HEADERS = words("ticker symbol simbolo symbole símbolo tckrsymb")
# These usually head the side, but may head something else beside quantities that have signs.
ACTION_HEADERS = words(
    "action transactiontype transcode tradetype instruction operazione opération transaktion"
)
_SIDE_HEADERS = (
    *words(
        "buysell bs longshort ls direction segno sens kaufverkauf achatvente compraventa"
        " compravenda koopverkoop a/v c/v k/v"
    ),
    *ACTION_HEADERS,
)
SPLIT_HEADERS = words(
    "stocksplits stocksplit splits split splitratio splitcoefficient splitfactor frazionamento"
    " aktiensplit"
)
_EX_DATE_HEADERS = (
    *words("exdividenddate exdivdate exeffdate extag datastacco datededétachement"),
    *DATE_HEADERS,
)
# Other names for the columns of each table. Those of `positions` are read in place of ours.
HEADERS: dict[str, dict[str, tuple[str, ...]]] = {
    "prices": {
        "date": DATE_HEADERS,
        "close": CLOSE_HEADERS,
        "instrument": (*SYMBOL_HEADERS, *words("contract security code isin")),
    },
    "fx": {
        "date": DATE_HEADERS,
        "rate": (*CLOSE_HEADERS, *words("obsvalue exchangerate fxrate wechselkurs cambio")),
        "base": words("basecur baseccy basecurrency currencydenom fromcurrency"),
        "quote": words("quotecur quoteccy quotecurrency tocurrency"),
    },
    "rates": {"date": DATE_HEADERS, "rate_pct": words("pxlast lastprice")},
    "option_quotes": {
        "date": words("quotedate tradedate asofdate"),
        "option": words("contractsymbol contractname optionsymbol contract"),
        "underlying": words("underlyingsymbol"),
        "expiry": words("expirationdate expiration expirydate scadenza échéance verfall"),
        "strike": words("strikeprice basispreis prixdexercice"),
        "implied_vol_pct": words(
            "iv% impliedvolatility% iv impliedvolatility impliedvol implvol volatilitàimplicita"
            " volatilitéimplicite implizitevolatilität"
        ),
    },
    "dividends": {
        "underlying": SYMBOL_HEADERS,
        "ex_date": _EX_DATE_HEADERS,
        "amount": words(
            "dividends dividend dividendamount cashamount divcash dividendo dividendi dividendos"
            " dividende dividendes dividenden utbytte utdelning"
        ),
        "pay_date": words("paymentdate datapagamento datedepaiement zahltag"),
    },
    "splits": {"instrument": SYMBOL_HEADERS, "ex_date": _EX_DATE_HEADERS, "ratio": SPLIT_HEADERS},
    "corporate_actions": {
        "instrument": SYMBOL_HEADERS,
        "ex_date": _EX_DATE_HEADERS,
        "ratio": words("splitratio"),
        "cash": words("specialdividend cashamount"),
        "factor": words("rfactor kfactor adjustmentfactor"),
    },
    "positions": {
        "quantity": words(
            "qty signedquantity netquantity netqty netposition position quantità quantité menge"
            " stückzahl anzahl cantidad quantidade aantal antall"
        ),
        "side": _SIDE_HEADERS,
    },
    "bond_trades": {"side": _SIDE_HEADERS, "settlement_date": words("settledate valuedate")},
}
HEADERS_BEFORE_OURS = {("prices", "close"): SETTLEMENT_HEADERS}
# Headings of columns that no margin depends on. The last are those of a frame's own index.
HARMLESS_HEADERS = words(
    "name accountname instrumentname securityname longname shortname description"
    " securitydescription comment comments note notes remark remarks memo isin cusip sedol figi wkn"
    " ric ticker symbol lei tradeid orderid executionid trader sector country commission fee fees"
    " nome nom nombre naam bezeichnung descrizione descripción libellé omschrijving kommentar"
    " file row unnamed:0 __index_level_0__"
)
# A heading that means one of our columns only beside another: the ECB's CURRENCY.
HEADERS_IN_COMPANY = {("fx", "quote"): ("currency", "currencydenom")}
# The other fields of one share's download.
FIELD_HEADERS = words(
    "open high low volume vol adjclose adjustedclose change change% var% vwap turnover bid ask"
    " dividends stocksplits currency apertura massimo minimo máximo máxima mínima volumi volumen"
    " abertura ouverture ouv plushaut plusbas eröffnung erster hoch tief umsatz opening hoog laag"
    " öppning högst lägst åpning høy lav volym volum otwarcie najwyższy najniższy wolumen max min"
)
# Parts of the headings of prices that are plainly not the day's close.
OTHER_PRICES = words(
    "open high low bid ask offer mid vwap avg average adj prev prior prec vortag veille anterior"
    " yesterday 52 strike limit nav"
)

# Columns that are not ours, but change what ours mean.
POWER_HEADERS = words("unitmult unitmultiplier")  # SDMX: a power of ten
UNIT_HEADERS = (
    *POWER_HEADERS,
    *words(
        "unit scale unitofmeasure priceunit quoteunit quotationunit pricefactor pricescale rateunit"
        " tenorunit volunit quantityunit nominalunit amountunit einheit unità unité unidad"
    ),
)
FX_UNIT_HEADERS = (
    *UNIT_HEADERS,
    *words(
        "units baseunits per amount quantity nominal multiplier factor multiple einheiten menge"
        " quantità quantité množství enhet enheter antal egység номинал"
    ),
)
INVERSION_HEADERS = words("inverse inverted isinverse isinverted quotation convention")
CURRENCY_HEADERS = words(
    "currency ccy crncy curr pricecurrency tradecurrency quotecurrency dividendcurrency valuta"
    " divisa devise währung moneda moeda waluta"
)
STATUS_HEADERS = words("status tradestatus state stato statut estado")
NOT_SERIES_HEADERS = (*DATE_HEADERS, *FX_UNIT_HEADERS, *words("obsstatus obscomment"))

COUNTS = {"ten": 1e1, "tens": 1e1, "hundred": 1e2, "hundreds": 1e2, "hundre": 1e2}
COUNTS |= {"thousand": 1e3, "thousands": 1e3, "tusen": 1e3, "million": 1e6, "millions": 1e6}
PERCENT_UNITS = words("% percent percentage")
OTHER_UNITS = (
    *COUNTS,
    *words(
        "bp bps basispoint basispoints decimal fraction pence cent cents gbx zac ila k m mn mm"
        " y year years month months w week weeks"
    ),
)
CANCELLED = words(
    "cancelled canceled cancel cxl deleted void voided rejected annullato annulé storniert"
)

# Headings of exchange rates: `units` of `base` cost so many `quote`.
_BASE = r"(?:(?P<units>10*) ?)?(?P<base>[A-Z]{3})(?: ?\(?(?P<after>10*)\)?)?"
_QUOTE = r"(?:(?P<quoted>10*) ?)?(?P<quote>[A-Z]{3})"
PAIR_PATTERNS = (
    r"(?P<quote>[A-Z]{3})",
    r"DEX(?P<quote>[A-Z]{2})(?P<base>[A-Z]{2})",  # the Federal Reserve's, by country
    r"(?:FX)?(?P<base>[A-Z]{3})(?P<quote>[A-Z]{3})(?:=X?| Curncy| BGN Curncy)?",
    rf"{_BASE}(?: ?[/_=-] ?| in | to | ){_QUOTE}(?:=X)?",
    rf"(?P<quote>[A-Z]{{3}}) (?:per|pro|pour|for) {_BASE}",
    r"(?P<base>[A-Z]{3})/?(?P<quote>[A-Z]{3}) \(?(?:per |x)(?P<units>10*)\)?",
    r"(?P<base>[A-Z]{3}) \(?(?:per |x)(?P<units>10*)\)?",
    _BASE,
    r".*\b(?:EXR|BBEX3)\.D\.(?P<quote>[A-Z]{3})\.(?P<base>EUR)\..*",  # the ECB, the Bundesbank
)
COUNTRY_CURRENCIES = {
    "US": "USD", "EU": "EUR", "UK": "GBP", "JP": "JPY", "SZ": "CHF", "CA": "CAD", "AL": "AUD",
    "NZ": "NZD", "NO": "NOK", "SD": "SEK", "DN": "DKK", "CH": "CNY", "HK": "HKD", "SI": "SGD",
    "KO": "KRW", "IN": "INR", "MX": "MXN", "BZ": "BRL", "SF": "ZAR",
}  # fmt: skip
PAIR_CODES = {"XUDLUSS": "GBPUSD", "XUDLERS": "GBPEUR", "XUDLJYS": "GBPJPY"}  # Bank of England

TENOR_UNITS = {
    word: unit
    for unit, spellings in {
        "days": "d day days giorno giorni jour jours tag tage día días dag dagen",
        "weeks": "w wk wks week weeks settimana settimane semaine semaines woche wochen semana",
        "months": "m mo mos month months mese mesi mois monat monate mes meses maand maanden",
        "years": "y yr yrs year years anno anni an ans jahr jahre año años jaar år",
    }.items()
    for word in words(spellings)
}

TRUE = words("true t yes y 1 vero si vrai oui wahr ja verdadero verdadeiro sim waar sann")
FALSE = words("false f no n 0 falso faux non falsch nein nao onwaar nee usann nei")
SYNONYMS = {
    "call": ("c",),
    "put": ("p",),
    "european": ("e",),
    "american": ("a",),
    "exercised": ("assigned",),
    "etp": ("etf", "etn", "etc"),
    "fixed": words("fix fixedrate fixedcoupon straight zero zerocoupon zc fisso fixe fest fijo"),
    "floating": words("float floater floatingrate frn variable variablerate variabile variabel"),
    "ACT/ACT-ICMA": words(
        "actact actualactual actualactualicma actactisma actualactualisma actactbond"
        " actualactualbond isma99"
    ),
    "ACT/ACT-ISDA": words("actualactualisda actacthistorical actualactualhistorical"),
    "ACT/360": words("actual360 a360"),
    "ACT/365": words("act365f act365fixed actual365 actual365f actual365fixed a365 a365f"),
    "30/360": words("30360bondbasis bondbasis 30360bond 30a360 360360 30360isda"),
    "30/360-US": words("30u360 30us360 us30360 30360usa 30360sia"),
    "30E/360": words(
        "30e360eurobondbasis eurobondbasis 30360eurobondbasis 30360european 30360icma 30360isma"
        " 30e360icma isma30360 30s360"
    ),
    "30E/360-ISDA": words("30360german german 30e360german"),
}

# What exports write for no value. In an identifier they are text like any other.
NO_VALUE_MARKS = (
    *("na", "n/a", "n.a.", "n.a", "null", "none", "nil"),
    *("\\n", "nat", "<na>", "missing", "no data"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "..", "...", ":", "bank holiday"),
    *("nd", "n/d", "n.d.", "nc", "n.c.", "n.v.", "k.a.", "s.o."),
    *("#n/a n/a", "#n/a field not applicable"),
)
EMPTY_MARKS = ("", *NO_VALUE_MARKS)
# In a download these mean no value too. Elsewhere they are what a failed formula leaves.
GAP_MARKS = (*EMPTY_MARKS, "nan", "-nan", "#n/a", "#na", "#nv", "#n/d", "#n/b")
INFINITIES = ("inf", "+inf", "-inf", "infinity", "-infinity")

_MONTH_NAMES = (
    "january gennaio janvier januar enero janeiro januari stycznia styczen",
    "february febbraio fevrier februar febrero fevereiro februari lutego luty",
    "march marzo mars marz marco maart mrt mrz marts marca marzec",
    "april aprile avril abril kwietnia kwiecien",
    "may maggio mai mayo maio mei maj maja",
    "june giugno juin juni junio junho czerwca czerwiec",
    "july luglio juillet juli julio julho lipca lipiec",
    "august agosto aout augustus augusti sierpnia sierpien",
    "september settembre septembre septiembre setembro wrzesnia wrzesien",
    "october ottobre octobre oktober octubre outubro pazdziernika",
    "november novembre noviembre novembro listopada",
    "december dicembre decembre dezember diciembre dezembro desember grudnia grudzien",
)


def month_number(word: str) -> int | None:
    """The month that a name or its abbreviation stands for, if there is just one."""
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(fold(word)) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None
