"""Whatever happens over some twenty nights, variation margin adds up for every position.

The expected sum is plain bookkeeping: what the position is worth at its last settlement, less what
its trades cost. With RISKCUBE_THOROUGH set there are many more histories.
"""

import math
from collections import Counter, defaultdict
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    rule,
    run_state_machine_as_test,
)

import tasks
from riskcube.store.folder import Folder
from tests.markets import DAYS
from tests.nights.house import FRIDAY, NIGHTS, House, found
from tests.store.helpers import WAYS, Fault, failing_disk, failing_s3, ignore_sockets
from tests.support import THOROUGH

pytestmark = ignore_sockets
FUTURES = ("FUT", "OIL", "NEAR")
EXPIRY = NIGHTS[9]  # of NEAR
EVENTS = ("correction", "late", "split", "skipped", "override", "missing", "holiday", "none")
AFTERWARDS = ("correct_a_night", "repeat", "none", "correct_a_night", "prune")
MOVES, QUANTITIES = (-3.0, 2.0, -1.25, 0.5), (3, -7, 10, -2, 0)
shifts = st.integers(0, 119)


class Nights(RuleBasedStateMachine):
    def __init__(self, house, seen):
        super().__init__()
        self.house, self.seen, self.days = house, seen, iter(NIGHTS)
        house.future("NEAR", expiry=EXPIRY)
        house.closes |= {(day, "NEAR"): house.closes[day, "S"] for day in DAYS}
        self.level = dict.fromkeys(house.listed, 100.0)
        self.stored, self.late = dict(house.closes), {}  # what the store should come to hold
        self.sent_by = {}  # the night that last revised each close
        self.carried, self.dated = Counter(), []
        self.cost, self.worth = defaultdict(float), {}  # by account and future
        self.called, self.published, self.splits = {}, [], []
        self.steps = 0
        self.night("none", "FUT", 0.5, [("A", name, 10, 1.0) for name in FUTURES], None)

    @rule(shifts=st.lists(shifts, min_size=9, max_size=9), call=st.integers(0, 400))
    def step(self, shifts, call):
        """A draw shifts a rota, so that even hypothesis's plainest history has some of all."""
        self.steps, shift = self.steps + 1, iter(shifts)

        def draw(choices):
            return choices[(self.steps + next(shift)) % len(choices)]

        name, move, way = draw(FUTURES), draw(MOVES), draw([*WAYS, None, None, None])
        faults = [way and Fault((call + 97 * self.steps * n) % 1300, way) for n in (1, 2)]
        trades = [(draw("AB"), draw(FUTURES), draw(QUANTITIES), move)]
        self.night(draw(EVENTS), name, move, trades, faults[0])
        if (then := draw(AFTERWARDS)) != "none" and len(self.published) > 1:
            getattr(self, then)(draw(range(1, 4)), name, faults[1])

    def make(self, day, fault, **options):
        """The night is tried again after a failure, as a scheduler would."""
        failing = failing_s3 if "://" in self.house.data else failing_disk
        if fault:
            with suppress(tasks.StorageError, OSError), failing(self.house.data, fault):
                self.house.again(day, **options)
            self.seen["interrupted"] += bool(fault.struck)
        run = self.house.again(day, **options)["run"]
        rows = run.table("positions").dropna(subset="variation_margin")
        self.called[day] = rows.groupby(["account", "instrument"])["variation_margin"].sum()
        return run

    def price(self, day, name):
        """The latest close, in that day's shares."""
        last = max(d for d, n in self.stored if n == name and d <= day)
        splits = sum(last < ex_date <= day for ex_date in self.splits) * (name != "OIL")
        return self.stored[last, name] / 2**splits

    def multiplier(self, name):
        return self.house.listed[name]["multiplier"]

    def send(self, day, name, close, night):
        self.house.closes[day, name] = self.stored[day, name] = close
        self.sent_by[day, name] = night

    def night(self, event, name, move, trades, fault):
        house, day = self.house, next(self.days)
        live = [each for each in house.listed if each != "NEAR" or day <= EXPIRY]
        last = self.published[-1] if self.published else FRIDAY
        out_of_reach = day == EXPIRY or NIGHTS.index(day) - NIGHTS.index(max(last, NIGHTS[0])) > 1
        if name not in live or (
            out_of_reach and event in ("skipped", "holiday", "missing", "late")
        ):
            event = "none"
        self.seen[event] += 1
        if event == "holiday":
            house.add("holidays", date=day)
            unsent = house.closes
            house.write(day)
            house.closes = unsent
            assert house.again(day)["outcome"] == "holiday"
            return
        if event == "split" and len(self.splits) < 3 and "NEAR" in live:
            self.splits.append(day)
            house.add("corporate_actions", instrument="S", ex_date=day, ratio=2, closes="raw")
            for each in ("S", "FUT", "NEAR"):
                self.level[each] /= 2
            for each in ("FUT", "NEAR"):
                house.listed[each]["multiplier"] *= 2
        for key, close in self.late.items():
            self.send(*key, close, day)
        self.late = {}
        for number, each in enumerate(live):
            self.level[each] *= 1 + (move + number / 10) / 100
            is_due = each == name and self.stored.get((last, each))  # or it would grow stale
            if not (is_due and event in ("late", "missing")):
                self.send(day, each, self.level[each], day)
            elif event == "late":
                self.late[day, each] = self.level[each]
        if event == "correction" and (last, name) in self.stored:
            self.send(last, name, self.stored[last, name] * 1.02, day)
        for account, each, quantity, off in trades:
            if each in live:
                price = self.level[each] * (1 + off / 100)
                self.cost[account, each] += quantity * self.multiplier(each) * price
                self.dated.append((account, each, quantity, price, day))
        if event != "skipped":
            self.settle(
                day, live, {name: self.level[name] * 0.97} if event == "override" else {}, fault
            )

    def settle(self, day, live, decided, fault):
        house, self.decided = self.house, decided
        house.rows["positions"] = []
        house.rows["overrides"] = [
            {"instrument": name, "close": close, "reason": "thin"}
            for name, close in self.decided.items()
        ]
        house.hold("S", 1, "CASH", trade_price=self.level["S"], trade_date=day)
        for (account, name), quantity in self.carried.items():
            if name in live and quantity:
                house.hold(name, quantity, account)
        for account, name, quantity, price, traded in self.dated:
            house.hold(name, quantity, account, trade_price=price, trade_date=traded)
            self.carried[account, name] += quantity
        self.dated = []
        house.write(day)
        checks = {check for check, _ in found(self.make(day, fault))}
        assert not checks & {"position_break", "no_settlement", "revised_close"}
        self.published.append(day)
        self.terms = {name: self.multiplier(name) for name in FUTURES if name in live}
        self.revalue(day, self.terms)

    def revalue(self, day, multipliers):
        for (account, name), quantity in self.carried.items():
            if name in multipliers:
                price = self.decided.get(name) or self.price(day, name)
                self.worth[account, name] = quantity * multipliers[name] * price

    def repeat(self, back, name, fault):
        day = self.published[-back:][0]
        before = self.called[day]
        self.make(day, fault)
        assert self.called[day].equals(before)
        self.seen["repeated"] += 1

    def correct_a_night(self, back, name, fault):
        day, name = self.published[1:][-back:][0], name.replace("NEAR", "FUT")
        if self.house.closes:  # those of a skipped night, which the store has yet to see
            return
        self.house.correct_close(day, name, close := self.price(day, name) * 0.99)
        if self.sent_by.get((day, name), day) == day:  # and otherwise the later correction stands
            self.stored[day, name] = close
        self.make(day, fault, overwrite=True)
        if day == self.published[-1]:
            self.revalue(day, self.terms)
        self.seen["made again", day == self.published[-1]] += 1

    def prune(self, days, name, fault):
        if fault:
            fault.at //= 5
            failing = failing_s3 if "://" in self.house.data else failing_disk
            with suppress(tasks.StorageError), failing(self.house.data, fault):
                tasks.prune(self.house.data, keep_days=3 * days, yes=True)
        assert "left" not in set(
            tasks.prune(self.house.data, keep_days=3 * days, yes=True)["outcome"]
        )
        self.published = [day for day in self.published if day in self.kept()]
        self.seen["pruned"] += 1

    def kept(self):
        return [name for name in Folder.at(f"{self.house.data}/runs").children() if name[0] != "."]

    @invariant()
    def variation_margin_adds_up(self):
        waiting = defaultdict(float)  # the trades of a night that was skipped
        for account, name, quantity, price, day in self.dated:
            splits = sum(day < ex_date for ex_date in self.splits) * (name != "OIL")
            waiting[account, name] += quantity * price * self.multiplier(name) / 2**splits
        for key, cost in self.cost.items():
            called = sum(night.get(key, 0.0) for night in self.called.values())
            assert math.isclose(called, cost - waiting[key] - self.worth.get(key, 0), abs_tol=1e-5)

    def teardown(self):
        assert self.kept() == self.published
        for day in self.published:
            assert tasks.verify(self.house.run(day))
            assert len(tasks.explain(self.house.run(day), account="CASH"))
        assert tasks.verify(self.house.store)
        unsent = self.house.closes
        assert (
            self.house.stored().items()
            >= {key: close for key, close in self.stored.items() if key not in unsent}.items()
        )
        self.seen["nights"] = max(self.seen["nights"], len(self.called))


@pytest.mark.parametrize(("medium", "steps", "examples"), [("disk", 23, 2), ("s3", 3, 1)])
def test_variation_margin_adds_up_over_any_nights(
    medium, steps, examples, request, tmp_path_factory
):
    seen = Counter()

    def start():
        root = tmp_path_factory.mktemp("nights")
        bucket = request.getfixturevalue("bucket") if medium == "s3" else None
        return Nights(House(root, bucket and f"{bucket}/{root.name}"), seen)

    run_state_machine_as_test(
        seed(24)(start),
        settings=settings(
            max_examples=examples * (10 if THOROUGH else 1),
            stateful_step_count=steps,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )
    assert seen["nights"] >= steps * 0.7
    if medium == "disk":
        wanted = [*EVENTS, "repeated", "pruned", "interrupted"]
        assert all(seen[each] for each in [*wanted, ("made again", True), ("made again", False)])
