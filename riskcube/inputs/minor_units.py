"""The codes of minor currency units, such as pence."""

# Each code's own currency, and how much of that one unit is worth.
MINOR_UNITS = {
    **dict.fromkeys(("GBX", "GBp", "GBx"), ("GBP", 0.01)),
    **dict.fromkeys(("ZAC", "ZAc", "ZAX", "ZAr"), ("ZAR", 0.01)),
    **dict.fromkeys(("ILA", "ILa", "ILX", "ILs"), ("ILS", 0.01)),
    **dict.fromkeys(("USX", "USc", "USC", "USd"), ("USD", 0.01)),
    **dict.fromkeys(("EUX", "EUc", "EUr"), ("EUR", 0.01)),
    **dict.fromkeys(("CAc", "CAd"), ("CAD", 0.01)),
    **dict.fromkeys(("AUc", "AUd"), ("AUD", 0.01)),
    **dict.fromkeys(("KWF", "KWf", "KWd"), ("KWD", 0.001)),
}
