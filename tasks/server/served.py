"""A run made ready for members: every listed instrument priced, and nothing left in its folder.

An answer then takes as long whether or not anybody holds the instrument, carries no flag that
another member's holding raised, and does not mind the run's folder being replaced or deleted.
"""

import copy
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from riskcube.analysis.members.coverage import Coverage
from riskcube.analysis.members.disclosure import without_reasons
from riskcube.analysis.members.search import Directory
from riskcube.analysis.members.universe import Universe, clearing_currencies
from riskcube.columns import labels, starts
from riskcube.cubes import PNL, PRICES, RETURNS, Variable
from riskcube.findings import Findings
from riskcube.inputs.reading import concatenate, read_frame
from riskcube.inputs.tables import ACCOUNTS
from riskcube.margin.plan import Plan
from riskcube.margin.stored import Rows, StoredSection
from riskcube.report.tables import read_table
from riskcube.store.folder import Folder, StorageError
from riskcube.store.publishing import HISTORY, Published
from tasks.opened import OpenedRun

_ROWS_AT_ONCE = 1024


class SpilledRows:
    """A cube in a temporary file that has no name, and so cannot outlive the process."""

    def __init__(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], scenarios: int) -> None:
        """`blocks` are labels, and their rows."""
        descriptor, path = tempfile.mkstemp(prefix="riskcube-")
        os.unlink(path)
        weakref.finalize(self, os.close, descriptor)
        self._descriptor, self._scenarios, names = descriptor, scenarios, [np.empty(0, object)]
        with open(descriptor, "wb", closefd=False) as file:
            for own, values in blocks:
                names.append(own)
                file.write(values.tobytes())
        self.labels = pd.Index(np.concatenate(names), dtype=object)
        assert self.labels.is_unique  # which also builds its table, before threads share it

    def read(self, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), self._scenarios))
        edges = starts(rows - np.arange(len(rows))).tolist()
        for first, last in pairwise(edges):
            own = values[first:last]
            if os.preadv(self._descriptor, [own.data], rows[first] * own[0].nbytes) < own.nbytes:
                raise StorageError("a temporary file was cut short")
        return values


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
        self.left_out = read_table(files, "unmargined") if self.unmargined else None
        self._add_blank_accounts()
        universe = self.universe()
        self.stored = {name: self._spilled(name, universe) for name in self.stored}
        self.coverage = Coverage.of_universe(universe, self.coverage.held.markets)
        self.plan = self.coverage.plan
        self.directory = Directory(self.market, self.listing)

        self._public = universe.conclude()
        self._substitutions = self._public.summary()["substitutions"]
        # Now, and not in a request.
        _ = self._checks, self._substituted, self._usual_causes, self.flags_by_account

    def _findings(self) -> Findings:
        return self._public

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
        blank = read_frame(rows, ACCOUNTS, "accounts", None, Findings())
        reference = replace(reference, accounts=concatenate([reference.accounts, blank]))
        self.market = replace(self.market, reference=reference)
        self.listing = replace(self.listing, reference=reference)

    def _spilled(self, section: str, universe: Universe) -> StoredSection:
        """Exercised options and repo rates are many and cheap, so each request prices its own."""
        stored, cubes = self.stored[section], dict[Variable, Rows]()
        if plan := universe.plan.sections.get(section):
            returns, width = universe.returns(section, self.stored_rows), len(plan.scenarios)
            contracts = plan.catalogue.contracts
            cheap = (contracts["exercised"] | (contracts["kind"] == "repo_rate")).to_numpy()
            blocks = universe.prices(section, returns, self.stored_rows, ~cheap)
            factors = returns["factor"].values.astype(object)
            cubes[RETURNS] = SpilledRows([(factors, returns[RETURNS.name].values)], width)
            cubes[PRICES] = SpilledRows(((plan.pricing.names[c], v) for c, v in blocks), width)
        if pnl := stored.cubes.get(PNL):
            cubes[PNL] = SpilledRows(_blocks(pnl), len(self.plan.sections[section].scenarios))
        return StoredSection(cubes, stored.portfolios)

    def under(self, plan: Plan) -> "ServedRun":
        """The same run, for accounts that needed a `plan` of their own."""
        if plan is self.plan:
            return self
        other = copy.copy(self)
        other.plan = plan
        return other

    def close(self) -> None:
        self._remove_history()


def _blocks(cube: Rows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for first in range(0, len(cube.labels), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(cube.labels)))
        yield cube.labels.to_numpy()[rows], cube.read(rows)
