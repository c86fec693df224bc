"""Reading a job's input: the folder's tables, the model, and history from files or a store."""

import datetime
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client

import riskcube
from riskcube.checks.bond_terms import check_bonds
from riskcube.checks.model import check_names, check_weights
from riskcube.checks.stored import lost_history, restated_history, stored_warnings
from riskcube.findings import Findings, InputError
from riskcube.inputs import tables
from riskcube.inputs.folder import Reference, read_table
from riskcube.inputs.model import Model, load_model
from riskcube.inputs.reading import Reader, ReadOptions
from riskcube.market.settled import Settled
from riskcube.market.view import Market
from riskcube.products.adjusted_market import adjusted_market
from riskcube.products.instruments import read_instruments
from riskcube.store.folder import Folder, Location
from riskcube.store.history import History, open_version
from riskcube.store.manifests import fingerprint
from tasks.graph.history import has_large_history, history_from_files
from tasks.previous import OtherRun, settled_by
from tasks.workers import check_cluster

Date = str | datetime.date | np.datetime64
FilePath = str | os.PathLike[str]


def as_day(date: Date, option: str = "--date") -> np.datetime64:
    try:
        day = datetime.date.fromisoformat(date if isinstance(date, str) else str(date)[:10])
    except ValueError:
        raise InputError(f"{option} takes a date such as 2021-02-19, not {date!r}") from None
    if not 1900 <= day.year < 2200:
        raise InputError(f"{option} {day} is outside the years 1900 to 2199")
    return np.datetime64(day, "D")


@dataclass(frozen=True)
class Source:
    """Where a job's input is."""

    folder: FilePath
    model: Model | FilePath | None = None
    store: Location | None = None
    store_version: int | None = None
    options: ReadOptions | None = None
    previous: Location | None = None  # the run that variation margin starts from
    following: Location | None = None  # a later run, whose starting prices this one must end at

    @property
    def model_file(self) -> str:
        """What messages call the model."""
        return (
            "the model" if isinstance(self.model, Model) else Path(self.model or "model.toml").name
        )

    @property
    def locations(self) -> list[Location | None]:
        model = None if isinstance(self.model, Model) else self.model
        return [self.folder, self.store, model, self.previous, self.following]


@dataclass
class Inputs:
    """Tables that have been read. Their problems wait in `findings`, to join later ones."""

    model: Model
    reference: Reference
    bond_trades: pd.DataFrame
    reader: Reader
    findings: Findings
    until: np.datetime64
    market_data: History | None  # None until the files have been read
    store: dict[str, Any] | None
    origins: dict[tuple[str, str], tuple[str, int]]
    sound: bool  # the model and every table could be read
    previous: OtherRun | None
    settled: Settled | None

    def history(self, folder: Folder, client: Client | None = None) -> History:
        """The store's history; or else that of the files, written to `folder` for the workers.

        The files are read only now, so this adds to `findings`, and may leave the input unsound.
        """
        if self.market_data is None:
            if has_large_history(self.reader):
                check_cluster(client, folder)
            self.market_data, self.origins = history_from_files(
                self.reader, self.reference, self.until, folder, folder, client
            )
            self.sound &= not self.reader.broken
        return self.market_data.up_to(self.until)

    def market(self, date: np.datetime64, history: History, *, any_day: bool = True) -> Market:
        """With `any_day`, the job's scenarios are not only those of the model."""
        market = adjusted_market(
            date, history, self.reference, self.model, self.findings, self.origins
        )
        if self.store is not None:
            self.findings.extend(Findings(flags=stored_warnings(market, any_day=any_day)))
            lost_history(self.store.get("lost", {}), market, self.findings)
            restated_history(market, self.findings)
        return replace(market, settled=self.settled)

    @property
    def record(self) -> dict[str, Any]:
        """What a manifest says of the input."""
        return {
            "model": self.model.model_dump(mode="json"),
            "inputs": self.reader.checksums,
            "read_options": asdict(self.reader.options),
            "store": self.store,
        } | ({"previous": self.previous.record} if self.previous else {})

    def fingerprint(self, *job: Any) -> str:
        settled = self.settled and self.settled.prices.to_csv()
        return fingerprint([riskcube.__version__, str(self.until), self.record, settled, *job])


def read_inputs(source: Source, until: np.datetime64) -> Inputs:
    """Raises at once only if a problem leaves nothing further to check."""
    findings = Findings()
    reader = Reader(Path(source.folder), source.options, findings)
    model = load_model(reader.folder, source.model, findings, reader.checksums)
    reference = read_instruments(reader)
    check_bonds(reference.bonds, findings)
    if model:
        check_weights(model, source.model_file, findings)
    if model and not reader.broken:
        check_names(model, reference, source.model_file, findings)
    bond_trades = read_table(reader, tables.BOND_TRADES)
    has_positions = reader.has(tables.POSITIONS)
    if len(bond_trades) and not reader.has(tables.BONDS):
        reader.read(tables.BONDS, required=True)
    if has_positions and not (reader.has(tables.INSTRUMENTS) or len(bond_trades)):
        reader.read(tables.INSTRUMENTS, required=True)
    if len(bond_trades) and len(reference.instruments) and not has_positions:
        text = "there are instruments but no {} table: only bond trades are margined"
        findings.warn("no_positions", "positions", text, scope="all")

    store = None
    market_data: History | None = None
    if source.store is not None:
        market_data, version = open_version(source.store, source.store_version)
        store = {"location": str(market_data.folder), "version": version["version"]}
        store["segments"] = fingerprint(version["segments"])
        store |= {"lost": version["lost"]} if "lost" in version else {}
    elif source.store_version is not None:
        raise InputError("--store-version goes with --store")
    else:
        if not reader.has(tables.PRICES):
            reader.read(tables.PRICES, required=True)
        for table in tables.HISTORY_TABLES:
            reader.take_checksums(table)
    if reader.broken & {"instruments", "bonds"}:
        findings.raise_problems()
    sound = model is not None and not reader.broken
    previous = None if source.previous is None else OtherRun.before(until, source.previous)
    following = None if source.following is None else OtherRun.open(source.following)
    return Inputs(
        model or Model(),
        reference,
        bond_trades,
        reader,
        findings,
        until,
        market_data,
        store,
        {},
        sound,
        previous,
        settled_by(previous, following, until, reference),
    )
