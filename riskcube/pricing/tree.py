"""American options on the Cox-Ross-Rubinstein tree, eight scenarios at a time.

The nodes of a step are numbered from the one deepest in the money, so calls and puts share one
code. Every value is discounted to today, which leaves a step back as a plain average. The payoff of
exercising at node j of step i is then a line, `cash[i] + stock * ladder[j]`, whose `stock` changes
by the same factor at every step.

Four shortcuts skip work. Each is exact, so the value is the full tree's but for rounding:

- Far out of the money, nodes are worth 0.
- Deep in the money, values lie on a line in `ladder`, and only the line is stepped back.
- The time value grows with j, unless the borrow rate is negative. So beyond the first node that is
  not exercised, nodes are only averaged.
- The steps before the first chance of exercise collapse into one binomial sum.

Each pass over the nodes leaps back `LEAP` steps, and keeps the steps between in registers.
"""

import math
from typing import NamedTuple

import numpy as np

from riskcube.columns import DAYS_PER_YEAR
from riskcube.jit import kernel, routine
from riskcube.pricing.carry import Carry
from riskcube.pricing.elementary import exp, log
from riskcube.pricing.lanes import (
    WIDTH,
    Lanes,
    Table,
    every,
    fma,
    lanes,
    larger,
    load,
    read,
    rows_from,
    scratch,
    some,
    store,
    where,
    work_table,
    write,
)

LEAP = 3  # more is no quicker with AVX-512, and outgrows the registers of other processors
_SPARE = LEAP + 1  # rows before node 0, for a leap that runs off the deep end
_by_step = scratch(LEAP)


def american(
    carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray, steps: int
) -> np.ndarray:
    """Tree values by contract and scenario. `sign` is 1 for a call and -1 for a put."""
    market = (carry.net_spot, carry.rate, vol)
    contracts = (carry.days, carry.borrow, carry.financed, strike, sign, *carry.dividends)
    values = _american(*market, *contracts, steps, work_table(3 * (_SPARE + steps + 1)))
    # The tree's comparisons would swallow a NaN or an overflow, and return a plausible number.
    reach = vol.max(axis=1) * np.sqrt(carry.days / DAYS_PER_YEAR * steps)
    sound = np.isfinite(carry.net_spot.sum(axis=1) + carry.rate.sum(axis=1)) & (reach < 650)
    values[~sound] = np.nan
    return values


class _Tree(NamedTuple):
    value: Table  # by node, at the step that has been reached
    ladder: Table  # by node
    cash: Table  # by step
    away: Lanes  # the probability of the move from node j to node j + 1
    stock_back: Lanes  # what a step back multiplies `stock` by
    ladder_back: Lanes  # and what its average multiplies `ladder` by
    borrow: float  # only its sign matters
    coarse: float  # above this value, rounding can hide whether exercise pays


class _Step(NamedTuple):
    """Nodes below `low` lie on the line, nodes from `high` on are 0, and `value` holds the rest."""

    i: int
    stock: Lanes
    line_cash: Lanes
    line_stock: Lanes
    low: int
    high: int


@routine
def moves(drift: Lanes, spread: Lanes) -> tuple[Lanes, Lanes]:
    """The centre of a step's two log moves, and the probability of the upper one.

    `drift` is (r - borrow) dt and `spread` is sigma sqrt(dt). The centre is 0, unless that puts the
    probability outside (0, 1); then it is the forward.
    """
    up = exp(spread)
    probability = (exp(drift) - 1.0 / up) / (up - 1.0 / up)
    sound = (probability > 0.0) & (lanes(1.0) > probability)
    return where(sound, 0.0, drift), where(sound, probability, 1.0 / (1.0 + up))


@routine
def _first_chance(cash: Table, steps: int, last_ex: int, leak: Lanes, growth: Lanes) -> int:
    """Before this step, exercising at some later one is worth as much, at every node.

    `leak` is the most that the borrow rate can take from that payoff in the first step, and it
    grows by `growth`. Past the last ex-date, a step that the next one does not beat is not beaten.
    """
    first, to_beat = 0, load(cash, 0)
    for i in range(1, steps + 1):
        to_beat, leak = to_beat + leak, leak * growth
        if not some(to_beat > load(cash, i)):
            first, to_beat = i, load(cash, i)
        elif i < last_ex:
            to_beat = larger(to_beat, load(cash, i))
        else:
            break
    return first


@routine
def _expiry(tree: _Tree, steps: int, stock: Lanes) -> _Step:
    """Fill in the last step's payoffs."""
    cash = load(tree.cash, steps)
    low, high = 0, 0
    for j in range(steps + 1):
        payoff = fma(stock, load(tree.ladder, j), cash)
        store(tree.value, j, larger(payoff, 0.0))
        low += every(payoff > 0.0)
        high += some(payoff > 0.0)
    return _Step(steps, stock, cash, stock, low, high)


@routine
def _shorten_line(tree: _Tree, step: _Step, low: int) -> _Step:
    """Write the line's nodes from `low` on into `value`."""
    for j in range(low, step.low):
        store(tree.value, j, fma(step.line_stock, load(tree.ladder, j), step.line_cash))
    return _Step(step.i, step.stock, step.line_cash, step.line_stock, low, step.high)


@routine
def _leap(tree: _Tree, step: _Step) -> _Step:
    """`LEAP` steps back; or none, with a shorter line, if exercise would bend this one.

    Node j gives node j - 1 a step back, that gives j - 2 another step back, and so on. Each is
    averaged with its neighbour in `held`, which node j - 1 left there.
    """
    value, ladder, away = tree.value, tree.ladder, tree.away
    i, stock, line_cash, line_stock, low, high = step
    cashes, stocks, held = _by_step(), _by_step(), _by_step()

    # The line: at each step, the better of exercising and waiting.
    exercised = bent = lanes(0.0) > 0.0
    for back in range(LEAP):
        store(held, back, fma(line_stock, load(ladder, low - 1 - back), line_cash))
        cash, stock = load(tree.cash, i - 1 - back), stock * tree.stock_back
        store(cashes, back, cash)
        store(stocks, back, stock)
        if tree.borrow == 0:  # the two lines are parallel
            exercised = cash >= line_cash
            line_cash, line_stock = larger(cash, line_cash), stock
            continue
        line_stock *= tree.ladder_back
        gain_cash, gain_stock = cash - line_cash, stock - line_stock
        exercised = fma(gain_stock, load(ladder, 0), gain_cash) >= 0.0
        bent |= exercised ^ (fma(gain_stock, load(ladder, low - 2 - back), gain_cash) >= 0.0)
        line_cash = where(exercised, cash, line_cash)
        line_stock = where(exercised, stock, line_stock)
    if some(bent):
        return _shorten_line(tree, step, max(low - LEAP, 0))

    # The nodes at which exercise pays, and then those that are only averaged.
    j, tried_to = low, LEAP if tree.borrow >= 0 else high + LEAP
    while j <= i:
        node = load(value, j)
        pays = node > tree.coarse
        for back in range(LEAP):
            neighbour = load(held, back)
            store(held, back, node)
            wait = fma(away, node - neighbour, neighbour)
            exercise = fma(load(stocks, back), load(ladder, j - 1 - back), load(cashes, back))
            pays |= exercise > wait
            node = larger(wait, exercise)
        store(value, j - LEAP, node)
        j += 1
        if some(pays):
            high = max(high, j - 1)
        elif j > tried_to:
            break
    for beyond in range(j, min(high + LEAP, i + 1)):
        node = load(value, beyond)
        for back in range(LEAP):
            neighbour = load(held, back)
            store(held, back, node)
            node = fma(away, node - neighbour, neighbour)
        store(value, beyond - LEAP, node)

    i -= LEAP
    low, high = max(low - LEAP, 0), min(high, i + 1)
    if low == 0 or every(exercised):  # nodes exercised in every lane join the line
        line_cash, line_stock = load(tree.cash, i), stock
        while low < high and every(fma(stock, load(ladder, low), line_cash) >= load(value, low)):
            low += 1
    return _Step(i, stock, line_cash, line_stock, low, high)


@routine
def _root(tree: _Tree, step: _Step, first_chance: int) -> Lanes:
    """The last few steps one by one if they hold a chance of exercise, or else a binomial sum."""
    value, away, stock = tree.value, tree.away, step.stock
    _shorten_line(tree, step, 0)
    if step.i > first_chance or step.i == 0:
        for i in range(step.i - 1, -1, -1):
            stock *= tree.stock_back
            for j in range(i + 1):
                wait = fma(away, load(value, j + 1) - load(value, j), load(value, j))
                exercise = fma(stock, load(tree.ladder, j), load(tree.cash, i))
                store(value, j, larger(wait, exercise))
        return load(value, 0)
    total, weight, odds = lanes(0.0), exp(log(1.0 - away) * step.i), away / (1.0 - away)
    for j in range(step.high):
        total = fma(weight, load(value, j), total)
        weight *= odds * ((step.i - j) / (j + 1))
    return total


@kernel
def _american(
    spot: np.ndarray,
    rate: np.ndarray,
    vol: np.ndarray,
    days: np.ndarray,
    borrow: np.ndarray,
    financed: bool,
    strike: np.ndarray,
    sign: np.ndarray,
    dividend_start: np.ndarray,
    dividend_days: np.ndarray,
    dividend_amount: np.ndarray,
    dividend_carry: np.ndarray,
    steps: int,
    work: np.ndarray,
) -> np.ndarray:
    values = np.empty(spot.shape)
    rows = _SPARE + steps + 1
    value = rows_from(work, _SPARE)
    ladder = rows_from(work, _SPARE + rows)
    cash = rows_from(work, _SPARE + 2 * rows)
    least_probability = max(math.exp(-600 / steps), 1e-12)  # or the binomial sum would underflow

    for row in range(len(strike)):
        dt, side = days[row] / DAYS_PER_YEAR / steps, sign[row]
        lent = lanes(borrow[row] * dt)
        lost = lanes(math.expm1(-borrow[row] * dt))
        borrow_sign = borrow[row]
        for first in range(0, spot.shape[1], WIDTH):
            interest = read(rate, row, first) * dt
            spread = read(vol, row, first) * math.sqrt(dt)
            if not financed:  # a future is a share that is lent at the risk-free rate
                lent, lost = interest, exp(0.0 - interest) - 1.0
                borrow_sign = -1.0 if some(lanes(0.0) > interest) else 1.0 * some(interest > 0.0)
            lending = side * larger(-side * lost, 0.0)
            centre, up = moves(interest - lent, spread)
            away = 1.0 - up if side > 0 else up

            # The ladder is 1 at its middle, so that neither end overflows early.
            inward, shares = side * spread, side * read(spot, row, first)
            deepest, outward = exp(inward * steps), exp(-2.0 * inward)
            for j in range(-_SPARE, 0):
                store(ladder, j, deepest)
            payment, discount, rung = lanes(-side * strike[row]), exp(0.0 - interest), deepest
            for i in range(steps + 1):
                store(cash, i, payment)
                store(ladder, i, rung)
                payment, rung = payment * discount, rung * outward

            last_ex = 0
            for k in range(dividend_start[row], dividend_start[row + 1]):
                carry = read(dividend_carry, k, first)
                worth = side * dividend_amount[k] * exp(carry * (-dividend_days[k] / DAYS_PER_YEAR))
                growth = exp(carry * dt - interest)
                ex = math.ceil(dividend_days[k] * steps / days[row])
                last_ex = max(last_ex, ex)
                for i in range(ex):
                    store(cash, i, load(cash, i) + worth)
                    worth *= growth

            back, average = exp(interest - centre - inward), fma(away, outward - 1.0, 1.0)
            tree = _Tree(value, ladder, cash, away, back, average, borrow_sign, 100 * strike[row])

            leak = shares * lending / deepest * larger(deepest, 1.0 / deepest)
            first_chance = _first_chance(cash, steps, last_ex, leak, 1.0 / back)
            if some(away > 1.0 - least_probability):
                first_chance = 0
            step = _expiry(tree, steps, shares * exp((centre - interest) * steps))
            while step.i > first_chance and step.i >= LEAP:
                step = _leap(tree, step)
            write(values, row, first, _root(tree, step, first_chance))
    return values
