"""The input that a finished output keeps, read and checked once more."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.analysis.members import disclosure
from riskcube.findings import Flag, Vetted
from riskcube.inputs import tables
from riskcube.market.settled import Settled
from riskcube.market.view import Market
from riskcube.products import registry
from riskcube.products.adjusted_market import adjusted_market
from riskcube.products.listing import Listing
from riskcube.report.tables import read_table
from riskcube.store import upgrading
from riskcube.store.folder import Folder
from riskcube.store.history import History
from riskcube.store.kept import SETTLED, kept_flags, kept_positions, kept_reference, kept_table
from riskcube.store.parquet import read_parquet
from riskcube.store.publishing import HISTORY, Published


class KeptInput:
    """`positions` and `bond_trades` are those of the accounts that were margined."""

    def __init__(self, published: Published, history_copy: Folder | None = None) -> None:
        self.manifest, self.files = manifest, files = published.manifest, published.files
        self.flags, self.notices = kept_flags(published), upgrading.notices(published)
        reference = upgrading.reference_of(published, kept_reference(files, registry.kinds()))
        model = upgrading.model_of(published)
        history = History.listed(history_copy or files.folder / HISTORY, manifest["history"])
        date = np.datetime64(manifest.get("date") or manifest["to"], "D")
        history = history.up_to(date) if "date" in manifest else history
        self._of_market = Vetted()
        self.market = adjusted_market(date, history, reference, model, self._of_market)
        if not upgrading.converts_trades(published):
            self.market = replace(self.market, actions=self.market.actions.leaving_trades())
        if SETTLED in files.checksums:
            previous = manifest.get("previous")
            since = np.datetime64(previous["date"], "D") if previous else None
            self.market = replace(self.market, settled=Settled(read_parquet(files, SETTLED), since))
        self.listing, self.home = Listing.on(self.market), model.clearing_currency

        self.left_out = read_table(files, "unmargined") if manifest.get("unmargined") else None
        self.unmargined = frozenset(() if self.left_out is None else self.left_out["account"])
        positions = kept_positions(files, tables.DATED_POSITIONS)
        if positions["date"].isna().all():
            positions = positions.drop(columns="date")
        self.every_trade = positions, kept_table(files, tables.BOND_TRADES)
        self.positions, self.bond_trades = (
            rows[~rows["account"].isin(self.unmargined)] if self.unmargined else rows
            for rows in self.every_trade
        )

    @property
    def public_market(self) -> Market:
        return replace(self.market, reference=disclosure.without_reasons(self.market.reference))

    @property
    def public_flags(self) -> list[Flag]:
        return [*disclosure.public_flags(self.flags), *self._of_market.flags, *self.notices]

    @cached_property
    def flags_by_account(self) -> dict[str, list[Flag]]:
        """Those on each account's own trades, which its member may see."""
        return disclosure.flags_by_account(self.flags)

    @cached_property
    def files_of_accounts(self) -> pd.DataFrame:
        """Each `file` of positions, bond trades or accounts, with each `account` in it."""
        every = (*self.every_trade, self.market.reference.accounts)
        return pd.concat(
            rows[["file", "account"]].drop_duplicates().astype("str") for rows in every
        )
