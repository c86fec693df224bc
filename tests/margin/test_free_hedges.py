"""A search for a trade that halves a book's Initial Margin, and does nothing for it in a crash.

The member fails after the next business day, on which nothing moves, and the market crashes on the
day after. The crash is a fall or a rise as large as the history's worst. Its loss is worked out
here, from what each trade has become by then.

An option that is about to deliver keeps the texts' floor on its value, and is flagged instead.
"""

from datetime import date
from itertools import product

import numpy as np
import pandas as pd
import pytest

from tests.markets import CLOSES, DAYS, MODEL, TODAY
from tests.support import THOROUGH
from tests.worked_book.arithmetic.pricing import black_scholes, exercise_value

MONDAY, TUESDAY, WEDNESDAY, LATER = "2024-06-24", "2024-06-25", "2024-06-26", "2024-09-20"
CRASH = np.array([80.0, 125.0])  # from 100
RATES = [3.0] * 6 + [4.0] * 4 + [3.0] * 6
RATE_CRASH = np.array([0.01, -0.01])
VOL = 0.3
BOOKS = 20_000 if THOROUGH else 4_000
NOTHING = np.zeros(2)


def years(start, end):
    return (date.fromisoformat(end) - date.fromisoformat(start)).days / 365


def option_value(right, spot, strike, day, expiry):
    if expiry <= day:
        return np.maximum(exercise_value(right, spot, strike), 0)
    return black_scholes(right, spot, strike, years(day, expiry), 0, 0, VOL)


def option_gain(right, strike, expiry, delivers):
    if expiry > MONDAY:
        before, after = ((100.0, MONDAY), (CRASH, TUESDAY))
        return option_value(right, after[0], strike, after[1], expiry) - option_value(
            right, before[0], strike, before[1], expiry
        )
    exercised = delivers and exercise_value(right, 100, strike) > 0
    return exercise_value(right, CRASH, 100) if exercised else NOTHING


def listed_option(tiny, right, strike, expiry, **terms):
    name = " ".join(map(str, (right, strike, expiry, *terms.values())))
    close = float(option_value(right, 100.0, strike, TODAY, expiry))
    vols = [100 * VOL + 0.01 * (day % 2) for day in range(len(DAYS))]
    tiny.option(name, close, vols, right=right, strike=strike, expiry=expiry, **terms)
    return name


def equities(tiny):
    """Each trade that can be made, as its table and cells, and what it gains in each crash."""

    def held(name, gain, **cells):
        return "positions", {"instrument": name} | cells, gain

    yield held("S", CRASH - 100)
    for expiry, settlement in product((TODAY, MONDAY, TUESDAY, LATER), ("cash", "physical")):
        terms = {"underlying": "S", "expiry": expiry, "settlement": settlement}
        lasts = expiry > MONDAY or settlement == "physical"
        tiny.instrument(name := f"future {expiry} {settlement}", "future", [100, 100], **terms)
        yield held(name, (CRASH - 100) * lasts)
        for right, strike in product(("call", "put"), (70, 99, 101, 130)):
            name = listed_option(tiny, right, strike, expiry, settlement=settlement)
            yield held(name, option_gain(right, strike, expiry, settlement == "physical"))
            if strike in (70, 130) and expiry != MONDAY:
                gain = exercise_value(right, CRASH, 100) * (settlement == "physical")
                yield held(name, gain, status="exercised")
    for expiry in (TODAY, MONDAY, LATER):
        terms, gain = {"underlying": "S", "expiry": expiry}, (CRASH - 100) * (expiry > MONDAY)
        for kind in ("total_return_future", "certificate", "warrant"):
            tiny.instrument(name := f"{kind} {expiry}", kind, CLOSES, **terms)
            yield held(name, gain)
        tiny.instrument(
            name := f"right {expiry}", "right", [50], strike=50, exchange_ratio=1, **terms
        )
        yield held(name, gain)
        tiny.instrument(name := f"dividends {expiry}", "dividend_future", CLOSES, **terms)
        yield held(name, np.clip(gain, -20, 20))  # its history moves it by amounts


def commodities(tiny):
    for (number, expiry), settlement in product(
        enumerate((TODAY, MONDAY, TUESDAY, LATER)), ("cash", "physical")
    ):
        terms = {"expiry": expiry, "settlement": settlement, "section": "commodity"}
        tiny.instrument(
            future := f"OIL {number} {settlement}", "future", CLOSES, underlying="OIL", **terms
        )
        lasts = expiry > MONDAY or settlement == "physical"
        yield "positions", {"instrument": future}, (CRASH - 100) * lasts
        for right, strike, ends in product(
            ("call", "put"), (70, 99, 101, 130), sorted({TODAY, MONDAY, expiry})
        ):
            if ends <= expiry:
                name = listed_option(
                    tiny, right, strike, ends, underlying=future, section="commodity"
                )
                yield "positions", {"instrument": name}, option_gain(right, strike, ends, lasts)


def bonds(tiny):
    """A zero-coupon bond, and a floater whose next coupon is in ten days."""
    tiny.curve("GOVT", {30: RATES, 3650: RATES})
    tiny.curve("EUR-OIS", {1: RATES, 365: RATES})
    terms = {
        "currency": "EUR",
        "issue_date": "2020-07-01",
        "maturity": "2031-07-01",
        "curve": "GOVT",
    }
    tiny.add("bonds", instrument="ZERO", coupon_pct=0, frequency=0, **terms)
    tiny.add(
        "bonds", instrument="FLOATER", coupon_pct=3, frequency=4, coupon_type="floating", **terms
    )
    lives = [{"settlement_date": day} for day in (MONDAY, TUESDAY, LATER)]
    lives += [
        {"settlement_date": start, "term_date": end, "repo_rate_pct": 3}
        for start in (TODAY, MONDAY, TUESDAY, WEDNESDAY, "2024-06-28")
        for end in (MONDAY, TUESDAY, WEDNESDAY, "2024-07-05")
        if start < end
    ]
    for name, close, reset in (("ZERO", 81.0, "2031-07-01"), ("FLOATER", 100.0, "2024-07-01")):
        tiny.add("prices", date=TODAY, instrument=name, close=close)
        gain = close * np.expm1(-RATE_CRASH * years(TUESDAY, reset))
        for life in lives:
            started = "term_date" not in life or life["settlement_date"] <= MONDAY
            live = started and life.get("term_date", life["settlement_date"]) > MONDAY
            cells = {"instrument": name, "price": close, "trade_date": TODAY} | life
            yield "bond_trades", cells, gain * live


def enter(tiny, account, trades):
    for number, ((table, cells, _), size) in enumerate(trades):
        if table == "positions":
            cells = dict(cells)
            tiny.hold(cells.pop("instrument"), size, account=account, **cells)
        else:
            side = "long" if size > 0 else "short"
            tiny.add(
                table,
                trade=f"T{number}",
                account=account,
                side=side,
                nominal=100 * abs(size),
                **cells,
            )


def free_hedges(tiny, section, count, total=""):
    """Each is a book whose last trade is one."""
    tiny.model = MODEL + f"[total]\nordinary_weight = 0\nstressed_weight = 1\n{total}\n"
    tiny.model += "[commodity]\ninitial_margin = true\n[fixed_income]\ninitial_margin = true\n"
    tiny.model += "[fixed_income.ordinary]\nholding_period = 3\n"
    offered, random = sorted(section(tiny), key=str), np.random.default_rng(22)
    books, loss = {}, {}
    for number in range(count):
        length = random.integers(2, 5)
        chosen = [offered[place] for place in random.integers(len(offered), size=length)]
        trades = list(zip(chosen, random.choice([-1000, 1000], length), strict=True))
        for when, held in (("before", trades[:-1]), ("after", trades)):
            enter(tiny, account := f"{when} {number}", held)
            books[account] = [(size, *cells.values()) for (_, cells, _), size in held]
            loss[account] = max(-sum(size * gain for (_, _, gain), size in held))

    run = tiny.run()
    found = pd.DataFrame(
        {"loss": loss, "margin": run.table("margins").set_index("account")["initial_margin"]}
    )
    flagged = run.table("flagged_accounts").query("check == 'exercise_due'")["account"]
    before, after = (
        found.loc[[f"{when} {n}" for n in range(count)]] for when in ("before", "after")
    )
    halved = after["margin"].to_numpy() < before["margin"].to_numpy() / 2
    as_it_was = after["loss"].to_numpy() >= 0.9 * before["loss"].to_numpy()
    uncovered = after["loss"] > np.maximum(1.5 * after["margin"], 1000)
    assert halved.sum() > count / 100  # real hedges do count
    free = after[halved & as_it_was & uncovered & ~after.index.isin(flagged)]
    return [(books[name], row.to_dict()) for name, row in free.iterrows()]


@pytest.mark.parametrize("section", [equities, commodities, bonds])
def test_no_trade_halves_the_margin_and_leaves_the_loss_in_a_crash(tiny, section):
    assert free_hedges(tiny, section, BOOKS) == []


@pytest.mark.parametrize("section", [equities, commodities, bonds])
def test_the_search_finds_some_where_only_todays_book_is_margined(tiny, section):
    assert free_hedges(tiny, section, 400, "roll_off = false")
