"""A second, naive implementation of the manual. It imports nothing of the engine.

Numbers of formulas are those of the published texts, and rulings those of docs/methodology.md.
Debts and losses are positive, and `net` is short less long. In reading order:

    book         the input folder, as plain rows
    market       what is known on one day: calendars, closes, curves, exchange rates
    scenarios    how each risk factor moves, in history or in a shock
    pricing      Black-Scholes, the tree, and a bond's cash flows
    close_out    the rulings on what is still at risk when a book is closed out
    positions    each listed instrument's mark, and its value under a set of moves
    bond_trades  the same for cash trades and repos
    margins      measures, portfolios and accounts
    sweep        variants of the model, and shocks
    day_after    the margin on the day after a shock
    stress       uncovered losses, Cover 2 and the default fund
    backtest     the money that was lost
"""
