"""A member's margins, from the risk files alone."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from riskcube.analysis.members.replication import RiskFiles
from riskcube.checks.table import refuse_warnings
from riskcube.findings import Findings, InputError, Substitution
from riskcube.inputs import tables
from riskcube.inputs.reading import Reader, ReadOptions, drop_duplicates, empty_table, read_frame
from riskcube.inputs.schema import Table
from riskcube.margin import totals
from riskcube.margin.ranking import checks_tables
from riskcube.margin.statements import bond_trades_table, positions_table, statements
from riskcube.portfolios.bond_trades import read_book
from riskcube.portfolios.holders import Holders
from riskcube.portfolios.trades import live_positions
from riskcube.products import registry
from riskcube.products.listing import Listing
from riskcube.report.tables import write_tables
from riskcube.sections.registry import SECTIONS
from riskcube.store import upgrading
from riskcube.store.folder import Location
from riskcube.store.kept import kept_flags, kept_reference
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import Published, destination
from tasks.inputs import FilePath
from tasks.jobs.export import read_pieces
from tasks.results import Output, publish


def replicate(
    folder: Output | Location,
    *,
    positions: FilePath | pd.DataFrame | None = None,
    bond_trades: FilePath | pd.DataFrame | None = None,
    accounts: FilePath | pd.DataFrame | None = None,
    out: Location,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    strict: bool = False,
) -> Output:
    """The margins that a run would give these tables, from what `export` wrote to `folder`."""
    published = Published.open(folder)
    published.require("export")
    manifest, findings = published.manifest, Findings()
    date, model = np.datetime64(manifest["date"], "D"), upgrading.model_of(published)
    files = RiskFiles(
        date, model, upgrading.converts_trades(published), partial(read_pieces, published.files)
    )
    reader = Reader(None, options, findings)

    def read(source: FilePath | pd.DataFrame | None, table: Table) -> pd.DataFrame:
        if source is None:
            return empty_table(table)
        if isinstance(source, pd.DataFrame):
            rows = read_frame(source, table, table.name, options, findings)
        else:
            rows = reader.read_file(Path(source), table)
        return drop_duplicates(rows, table, findings).reset_index(drop=True)

    sources = (positions, bond_trades, accounts)
    reads = [folder, *(given for given in sources if not isinstance(given, pd.DataFrame))]
    with destination(out, overwrite, reads) as place:
        rows, bonds, owners = map(
            read, sources, (tables.POSITIONS, tables.BOND_TRADES, tables.ACCOUNTS)
        )
        reference = replace(kept_reference(published.files, registry.kinds()), accounts=owners)
        reference = upgrading.reference_of(published, reference)
        given = manifest.get("previous_days")
        previous = np.array([given[name] for name in SECTIONS], "datetime64[D]") if given else None
        market, listing = files.market(reference), Listing.of(reference, date, previous)
        rows = live_positions(rows, date, findings)
        trades = read_book(rows, bonds, listing, findings)
        files.refuse_unpriced(rows, trades, listing, findings)
        findings.raise_problems()
        if not len(trades):
            raise InputError(f"no trade is live on {date}; give --positions or --bond-trades some")

        plan = files.plan(market, listing, trades, findings)
        found = statements(plan, trades, findings)
        findings.raise_problems()
        initial = {
            name: files.margin(section, found[name].book, findings)
            for name, section in plan.sections.items()
            if section.parameters.blends
        }
        margins, portfolios = totals.tabulate(found, initial, findings)

        every = Findings(flags=[*kept_flags(published), *upgrading.notices(published)])
        every.substitutions = Substitution.from_records(manifest["substitutions"])
        every.extend(findings)
        checked = checks_tables(every, Holders.of(trades, listing), margins, market, listing)
        checked["checks"] = checked["checks"].query("accounts > 0").reset_index(drop=True)
        if strict:
            refuse_warnings(checked["checks"])
        results = {
            "margins": totals.margins_table([margins]),
            "portfolios": portfolios,
            "positions": positions_table(plan, found),
            "bond_trades": bond_trades_table(plan, found),
        }
        record = {key: manifest[key] for key in ("date", "model")}
        record |= {"risk_files": str(published.folder), "inputs": reader.checksums}
        written = write_tables(place.stage(fingerprint(record)).out, results | checked)
        return publish(place, "replicate", record, findings, written)
