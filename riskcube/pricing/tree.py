"""American options on the Cox-Ross-Rubinstein tree, eight scenarios at a time.

The nodes of a step are numbered from the one deepest in the money, so calls and puts share one
code. Every value is discounted to today, which leaves a step back as a plain average. The payoff of
exercising at node j of step i is then a line, `cash[i] + stock[i] * ladder[j]`.

Three shortcuts skip work. Each is exact, so the value is the full tree's but for rounding:

- Far out of the money, nodes are worth 0.
- Deep in the money, values lie on a line in `ladder`, and only the line is stepped back.
- Where waiting a step always beats exercising, nodes are only averaged; and the steps before the
  first chance of exercise collapse into one binomial sum.
"""

import math

import numpy as np

from riskcube.jit import kernel, routine
from riskcube.pricing.carry import DAYS_PER_YEAR, Carry
from riskcube.pricing.elementary import exp, log
from riskcube.pricing.lanes import (
    WIDTH,
    Lanes,
    every,
    fma,
    lanes,
    larger,
    load,
    read,
    some,
    store,
    where,
    write,
)


def american(
    carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray, steps: int
) -> np.ndarray:
    """Tree values by contract and scenario. `sign` is 1 for a call and -1 for a put."""
    market = (carry.net_spot, carry.rate, vol)
    values = _american(*market, carry.days, carry.borrow, strike, sign, *carry.dividends, steps)
    # The tree's comparisons would swallow a NaN or an overflow, and return a plausible number.
    reach = vol.max(axis=1) * np.sqrt(carry.days / DAYS_PER_YEAR * steps)
    sound = np.isfinite(carry.net_spot.sum(axis=1) + carry.rate.sum(axis=1)) & (reach < 650)
    values[~sound] = np.nan
    return values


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
def _may_exercise(work: np.ndarray, i: int, leak: Lanes) -> bool:
    """False where, at every node, exercising a step later is worth as much as exercising now.

    `stock[i] * leak` is the most that the borrow rate can take from that payoff in the step.
    """
    cash, stock = work[2], work[3]
    return some(fma(load(stock, i), leak, load(cash, i)) > load(cash, i + 1))


@routine
def _roll_back(work: np.ndarray, steps: int, away: Lanes, leak: Lanes) -> Lanes:
    """The value at the root. `away` is the probability of the move from node j to node j + 1."""
    value, ladder, cash, stock = work[0], work[1], work[2], work[3]
    ladder_growth = fma(away, load(ladder, 1) / load(ladder, 0) - 1.0, 1.0)

    first = 0  # the first step at which exercise can matter
    while first < steps and not _may_exercise(work, first, leak):
        first += 1
    log_weight = log(1.0 - away + 1e-300) * first
    if some(lanes(-600.0) > log_weight):  # the binomial sum would underflow
        first, log_weight = 0, lanes(0.0)

    # Nodes below `low` lie on the line, nodes from `high` on are 0, and `value` holds the rest.
    line_cash, line_stock = load(cash, steps), load(stock, steps)
    low, high = 0, 0
    for j in range(steps + 1):
        payoff = fma(line_stock, load(ladder, j), line_cash)
        store(value, j, larger(payoff, 0.0))
        low += every(payoff > 0.0)
        high += some(payoff > 0.0)

    for i in range(steps - 1, first - 1, -1):
        if low > 0:
            low -= 1
            store(value, low, fma(line_stock, load(ladder, low), line_cash))
        high = min(high, i + 1)
        here = load(value, low)
        if not _may_exercise(work, i, leak):
            for j in range(low, high):
                beyond = load(value, j + 1)
                store(value, j, fma(away, beyond - here, here))
                here = beyond
            line_stock *= ladder_growth
            continue

        now_cash, now_stock = load(cash, i), load(stock, i)
        while high <= i and some(fma(now_stock, load(ladder, high), now_cash) > 0.0):
            high += 1
        # The line ends where exercising and waiting change places.
        gain_cash, gain_stock = now_cash - line_cash, now_stock - line_stock * ladder_growth
        exercised = fma(gain_stock, load(ladder, 0), gain_cash) >= 0.0
        while low > 0 and some(
            exercised ^ (fma(gain_stock, load(ladder, low - 1), gain_cash) >= 0.0)
        ):
            low -= 1
            here = fma(line_stock, load(ladder, low), line_cash)
            store(value, low, here)

        for j in range(low, high):
            beyond = load(value, j + 1)
            exercise = fma(now_stock, load(ladder, j), now_cash)
            store(value, j, larger(fma(away, beyond - here, here), exercise))
            here = beyond

        line_cash = where(exercised, now_cash, line_cash)
        line_stock = where(exercised, now_stock, line_stock * ladder_growth)
        # Nodes exercised in every lane join the line. Looking every fourth step is quickest.
        if i % 4 == 0 and (low == 0 or every(exercised)):
            line_cash, line_stock = now_cash, now_stock
            while low < high and every(
                fma(now_stock, load(ladder, low), now_cash) >= load(value, low)
            ):
                low += 1

    total, weight, odds = lanes(0.0), exp(log_weight), away / (1.0 - away)
    for j in range(min(high, first + 1)):
        node = fma(line_stock, load(ladder, j), line_cash) if j < low else load(value, j)
        total = fma(weight, node, total)
        weight *= odds * ((first - j) / (j + 1))
    return total


@kernel
def _american(
    spot: np.ndarray,
    rate: np.ndarray,
    vol: np.ndarray,
    days: np.ndarray,
    borrow: np.ndarray,
    strike: np.ndarray,
    sign: np.ndarray,
    dividend_start: np.ndarray,
    dividend_days: np.ndarray,
    dividend_amount: np.ndarray,
    dividend_carry: np.ndarray,
    steps: int,
) -> np.ndarray:
    values = np.empty(spot.shape)
    size = 4 * (steps + 2) * WIDTH
    memory = np.empty(size + WIDTH)
    aligned = -(np.intp(memory.ctypes.data) // 8) % WIDTH
    work = memory[aligned : aligned + size].reshape((4, steps + 2, WIDTH))
    ladder, cash, stock = work[1], work[2], work[3]

    for row in range(len(strike)):
        dt, side = days[row] / DAYS_PER_YEAR / steps, sign[row]
        for first in range(0, spot.shape[1], WIDTH):
            interest = read(rate, row, first) * dt
            spread = read(vol, row, first) * math.sqrt(dt)
            centre, up = moves(interest - borrow[row] * dt, spread)

            # The ladder is 1 at its middle, so that neither end overflows early.
            inward = side * spread
            rung, outward = exp(inward * steps), exp(-2.0 * inward)
            shares, shares_growth = (
                side * read(spot, row, first) / rung,
                exp(centre + inward - interest),
            )
            payment, discount = lanes(-side * strike[row]), exp(0.0 - interest)
            leak = larger(rung, 1.0 / rung) * side * max(-side * math.expm1(-borrow[row] * dt), 0.0)
            for i in range(steps + 1):
                store(ladder, i, rung)
                store(stock, i, shares)
                store(cash, i, payment)
                rung, shares, payment = rung * outward, shares * shares_growth, payment * discount
            for k in range(dividend_start[row], dividend_start[row + 1]):
                carry = read(dividend_carry, k, first)
                worth = side * dividend_amount[k] * exp(carry * (-dividend_days[k] / DAYS_PER_YEAR))
                growth = exp(carry * dt - interest)
                for i in range(math.ceil(dividend_days[k] * steps / days[row])):
                    store(cash, i, load(cash, i) + worth)
                    worth *= growth

            away = 1.0 - up if side > 0 else up
            write(values, row, first, _roll_back(work, steps, away, leak))
    return values
