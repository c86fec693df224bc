"""The tables of a MARS folder, and the parameter file from which `compare` builds one."""

from riskcube.inputs.schema import Table, choice, date, flag, month, number, quantity, text

POINTS = ("d5", "d4", "d3", "d2", "d1", "u1", "u2", "u3", "u4", "u5")

_CLASS = (
    choice("class_type", "F", "O", "C", "V", "W", required=True),
    text("symbol", required=True),
)
_SERIES = (*_CLASS, month("expiry"), number("strike", minimum=0), choice("right", "call", "put"))
_RATES = (
    number("offset_pct", minimum=0, maximum=100, suspect_below=1),
    number("spot_spread_rate", minimum=0),
    number("regular_spread_rate", minimum=0),
    number("fail_interval_pct", above=0, maximum=100, suspect_below=1),
    number("currency_haircut_pct", default=0, minimum=0, maximum=100),
)
SERIES = [column.name for column in _SERIES]

CLASSES = Table(
    "classes",
    (
        *_CLASS,
        text("class_group", required=True),
        text("product_group", required=True),
        choice("product_type", "I", "E", "B", "S", required=True),
        number("multiplier", required=True, above=0),
        number("underlying_price", required=True, above=0),
        choice("array_type", "change", "price"),
        number("minimum_rate", minimum=0),
        number("margin_interval_pct", above=0, maximum=100, suspect_below=1),
        text("currency"),
        number("exchange_rate", default=1, above=0),
        flag("settles_today"),
        *_RATES,
    ),
    key=("class_type", "symbol"),
)
RISK_ARRAYS = Table(
    "risk_arrays",
    (
        *_SERIES,
        number("close", required=True),
        *(number(point, required=True) for point in POINTS),
        number("short_option_adjustment", minimum=0),
    ),
    key=tuple(SERIES),
)
POSITIONS = Table(
    "positions",
    (
        text("account", required=True),
        *_SERIES,
        quantity("long"),
        quantity("short"),
        date("dvp_date"),
        number("dvp_amount"),
        number("delivery_price"),
        flag("fail"),
    ),
)
DEPOSITS = Table(
    "deposits",
    (
        text("account", required=True),
        text("class_group", required=True),
        quantity("shares"),
        choice("covers", "options", "futures", default="options"),
    ),
)
PARAMETERS = Table(
    "parameters",
    (
        text("underlying", required=True),
        number("margin_interval_pct", required=True, above=0, maximum=100, suspect_below=1),
        text("product_group"),
        number("option_minimum_rate", minimum=0),
        number("future_minimum_rate", minimum=0),
        number("security_minimum_rate", minimum=0),
        number("short_option_pct", minimum=0, maximum=100),
        *_RATES,
    ),
    key=("underlying",),
)
