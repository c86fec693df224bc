"""A run made ready for members: every listed instrument priced, and nothing left in its folder.

An answer then takes as long whether or not anybody holds the instrument, carries no flag that
another member's holding raised, and does not mind the run's folder being replaced or deleted.
"""

import copy
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from riskcube.analysis.members.disclosure import without_reasons
from riskcube.analysis.members.search import Directory
from riskcube.analysis.members.universe import Universe, clearing_currencies
from riskcube.columns import labels
from riskcube.cubes import PNL, PRICES, RETURNS, Variable, axis
from riskcube.findings import UNHEARD, Findings
from riskcube.inputs.reading import concatenate, read_frame
from riskcube.inputs.tables import ACCOUNTS
from riskcube.margin.plan import Plan
from riskcube.portfolios.trades import Trades
from riskcube.store.cubes import StoredCube
from riskcube.store.folder import Folder
from riskcube.store.publishing import HISTORY, Published
from tasks.opened import OpenedRun

_ROWS_AT_ONCE = 1024


def _spilled(blocks: Iterable[tuple[Any, np.ndarray]], scenarios: pd.Index) -> StoredCube:
    """Labels and their rows, in a file that has no name and so cannot outlive the process."""
    names = [np.empty(0, object)]
    with tempfile.TemporaryFile(prefix="riskcube-") as file:
        for some, values in blocks:
            names.append(some)
            file.write(values.tobytes())
        file.write(bytes(8))  # an empty file cannot be mapped
        file.flush()
        rows = axis(np.concatenate(names))
        mapped = np.asarray(np.memmap(file, float, "r")[:-1]).reshape(len(rows), len(scenarios))
    assert rows.is_unique  # which also builds its table, before threads share it
    return StoredCube(rows, scenarios, mapped.__getitem__)


class ServedRun(OpenedRun):
    def __init__(self, published: Published) -> None:
        """It reads every file of the run, and raises `InputError` if one is damaged."""
        published.require("run")
        files, kept = published.files, Folder.at(tempfile.mkdtemp(prefix="riskcube-history-"))
        self._remove_history = weakref.finalize(self, shutil.rmtree, kept.location, True)
        for name in files.checksums:
            content = files.read(name)
            if name.startswith(f"{HISTORY}/"):
                kept.write(name.removeprefix(f"{HISTORY}/"), content)
        super().__init__(published, kept)

        self.members = self._members()
        self._add_blank_accounts()
        universe = self.universe()
        self.stored = {name: self._all_priced(name, universe) for name in self.stored}
        self.plan, self._unpriced = universe.plan, frozenset(universe.unpriced)
        self.directory = Directory(self.market, self.listing)

        self._public = universe.conclude()
        self._substitutions = self._public.summary()["substitutions"]
        # Now, and not in a request.
        _ = self._checks, self._substituted, self.flags_by_account

    def _findings(self) -> Findings:
        return self._public

    def covers(self, trades: Trades) -> bool:
        return self._unpriced.isdisjoint(trades.contract.tolist()) and super().covers(trades)

    def _members(self) -> dict[str, str]:
        """By account; "" where it has none."""
        accounts = self.market.reference.accounts
        listed = zip(labels(accounts["account"]), labels(accounts["member"]), strict=True)
        return dict.fromkeys(self.margins["account"], "") | dict(listed)

    def _add_blank_accounts(self) -> None:
        """One for each kind of estimate, under names that no real account can have."""
        prefix, reference = uuid.uuid4().hex, without_reasons(self.market.reference)
        self.currencies = clearing_currencies(self.market)
        self.blank_accounts = {
            (currency, separate): f"{prefix}-{currency}-{separate}"
            for currency in self.currencies
            for separate in (False, True)
        }
        rows = pd.DataFrame(list(self.blank_accounts), columns=["clearing_currency", "separate"])
        rows["account"] = list(self.blank_accounts.values())
        self.lists_accounts = len(reference.accounts) > 0
        blank = read_frame(rows, ACCOUNTS, "accounts", None, UNHEARD)
        reference = replace(reference, accounts=concatenate([reference.accounts, blank]))
        self.market = replace(self.market, reference=reference)
        self.listing = replace(self.listing, reference=reference)

    def _all_priced(self, section: str, universe: Universe) -> dict[Variable, StoredCube]:
        """Exercised options and repo rates are many and cheap, so each request prices its own."""
        stored, cubes = self.stored[section], {}
        if plan := universe.plan.sections.get(section):
            returns, scenarios = universe.returns(section, stored), plan.scenarios.labels
            contracts = plan.catalogue.contracts
            cheap = (contracts["exercised"] | (contracts["term"] > 0)).to_numpy()
            blocks = universe.prices(section, returns, stored, ~cheap)
            cubes[RETURNS] = _spilled([(returns["factor"].values, returns.values)], scenarios)
            cubes[PRICES] = _spilled(((plan.pricing.names[c], v) for c, v in blocks), scenarios)
        if pnl := stored.get(PNL):
            cubes[PNL] = _spilled(_blocks(pnl), pnl.scenarios)
        return cubes

    def under(self, plan: Plan) -> "ServedRun":
        """The same run, for accounts that needed a `plan` of their own."""
        if plan is self.plan:
            return self
        other = copy.copy(self)
        other.plan = plan
        return other

    def close(self) -> None:
        self._remove_history()


def _blocks(cube: StoredCube) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for first in range(0, len(cube.labels), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(cube.labels)))
        yield cube.labels.to_numpy()[rows], cube.read(rows)
