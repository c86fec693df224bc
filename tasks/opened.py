"""A finished run, opened again for what-if and explanations. No cluster is needed."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup, starts, take
from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.model import Model
from riskcube.margin.aggregation import Holdings, scenario_fx
from riskcube.margin.book import Book
from riskcube.margin.catalogue import Catalogue
from riskcube.margin.contributions import contributions, group_measures, tail_weights
from riskcube.margin.measures import MEASURES, Tails
from riskcube.margin.totals import AMOUNTS, Risk
from riskcube.margin.trades import Trades, check_trades
from riskcube.market.business_days import BusinessDays
from riskcube.market.view import Market
from riskcube.pricing.revaluation import Moves, revalue
from riskcube.report.tables import read_table
from riskcube.scenarios.returns import scenario_returns
from riskcube.store.arrays import Array, read_array
from riskcube.store.cubes import CUBES, PNL, PRICES, RETURNS, Variable
from riskcube.store.history import History
from riskcube.store.kept import kept_reference, kept_table
from riskcube.store.publishing import HISTORY, Published
from tasks.planning import is_equity, make_plan

CONTRACTS_AT_ONCE = 2048


class OpenedRun:
    """The run's own input resolved once more, beside its cubes."""

    def __init__(self, published: Published) -> None:
        self.manifest, self.files = published.manifest, published.files
        reference, date = kept_reference(self.files), np.datetime64(self.manifest["date"], "D")
        history = History.listed(self.files.folder / HISTORY, self.manifest["history"]).up_to(date)
        days = BusinessDays.of(history, reference).days
        self.market = Market(
            date, days, history, reference, Model.model_validate(self.manifest["model"])
        )
        self.positions = kept_table(self.files, tables.POSITIONS)
        self.trades = check_trades(self.positions, reference, date, Findings())
        self._rows = pd.Series(self.trades.account).groupby(self.trades.account).indices
        self._has_cubes = bool(is_equity(self.trades, self.market).any())
        self.plan = make_plan(self.market, self.trades, [(self.market.model, None)], Findings())
        self.tails = [self.plan.tails[measure] for measure in self.plan.choice[0]]
        self.dates = self.plan.scenarios.dates(date)
        self.packed_tails = Tails.of(self.tails)

        cubes = self.files.below(CUBES)
        self._cubes = {v: (Array.open(cubes, v.name), cubes) for v in (RETURNS, PRICES, PNL)}
        self._labels = {
            v: pd.Index(read_array(cubes, v.rows), dtype=object) for v in (RETURNS, PRICES)
        }
        portfolios = read_table(self.files, "portfolios")
        self._portfolios = _keys(
            {name: labels(portfolios[name]) for name in ("account", "book", "portfolio")}
        )
        columns = (["ordinary", "stressed"], ["ordinary_groups", "stressed_groups"])
        self._risk = Risk(*(portfolios[pair].to_numpy() for pair in columns))

        self.margins = read_table(self.files, "margins")
        self._sections = pd.Index(
            labels(self.margins["account"]) + " " + labels(self.margins["section"]), dtype=object
        )
        self._amounts = np.vstack([self.margins[list(AMOUNTS)], np.full(len(AMOUNTS), np.nan)])

    def margins_of(self, accounts: np.ndarray, sections: np.ndarray) -> np.ndarray:
        """The run's amounts for each account and section; NaN where it had none."""
        return self._amounts[lookup(self._sections, accounts + " " + sections)]

    def trades_of(self, accounts: np.ndarray) -> Trades:
        rows = [self._rows[name] for name in accounts if name in self._rows]
        return take(self.trades, np.concatenate([np.empty(0, int), *rows]))

    def book(self, trades: Trades, findings: Findings) -> Book:
        book = Book.of(trades, self.market, findings, known=self.plan.book.catalogue)
        if not self._has_cubes and len(book.portfolios.account):
            findings.error("the run has no equity section, and so no scenarios; make a new run")
        findings.raise_problems()
        return book

    def stored(self, book: Book) -> tuple[np.ndarray, Risk]:
        """Each portfolio's row in the run, or -1, and its risk there, which is then 0."""
        rows = self._portfolios.get_indexer(_keys(book.portfolio_labels()))
        return rows, Risk(*(np.vstack([figures, np.zeros(2)])[rows] for figures in self._risk))

    def losses(self, rows: np.ndarray) -> np.ndarray:
        return 0.0 - self._read(PNL, rows)

    def _read(self, variable: Variable, rows: np.ndarray) -> np.ndarray:
        """Rows of a cube in any order, with zeros for row -1."""
        array, files = self._cubes[variable]
        values = np.zeros((len(rows), array.shape[2]))
        order = np.argsort(rows)[np.count_nonzero(rows < 0) :]
        values[order] = array.read(files, rows[order])[0]
        return values

    def returns(self, catalogue: Catalogue, factors: np.ndarray, findings: Findings) -> np.ndarray:
        """From the cube; for a factor that the run did not need, from the history that it keeps."""
        rows = lookup(self._labels[RETURNS], catalogue.factors["factor"].array[factors])
        returns = self._read(RETURNS, rows)
        if (rows < 0).any():
            new = catalogue.factors.iloc[factors[rows < 0]]
            returns[rows < 0] = scenario_returns(self.market, new, self.plan.scenarios, findings)
            findings.raise_problems()
        return returns

    def priced(
        self, book: Book, holdings: Holdings, findings: Findings
    ) -> tuple[Holdings, np.ndarray, np.ndarray]:
        """What `aggregate` takes. A contract that nobody held is priced now."""
        catalogue = book.catalogue
        contracts, place = np.unique(holdings.contract, return_inverse=True)
        rows = lookup(self._labels[PRICES], catalogue.names[contracts])
        prices = self._read(PRICES, rows)
        if (rows < 0).any():
            terms = take(catalogue.terms, contracts[rows < 0])
            factors = catalogue.pricing.factors_of(terms)
            moves = Moves(
                factors, self.returns(catalogue, factors, findings), catalogue.pricing, findings
            )
            prices[rows < 0] = revalue(terms, moves)
            findings.raise_problems()
        fx = scenario_fx(
            catalogue.fx_now, self.returns(catalogue, np.arange(len(catalogue.fx_now)), findings)
        )
        return holdings._replace(contract=place.astype(np.int32)), prices, fx

    def contributions(self, book: Book, losses: np.ndarray, *, alone: bool = False) -> pd.DataFrame:
        """Each equity position's share of its portfolio's measures, some whole groups at a time.

        With `alone`, each group's own measures stand against the first of its positions.
        """
        holdings, weights = book.holdings(), tail_weights(losses, self.tails)
        order = np.argsort(holdings.contract, kind="stable")
        edges = starts(holdings.group[order])
        seen = np.cumsum(np.diff(holdings.contract[order], prepend=-1) > 0)
        shares, own = np.zeros((2, len(order), len(MEASURES)))
        for first, last in pairwise(edges[starts(seen[edges[:-1]] // CONTRACTS_AT_ONCE)]):
            rows = order[first:last]
            held, prices, fx = self.priced(book, take(holdings, rows), Findings())
            shares[rows] = contributions(held, prices, fx, *weights)
            if alone:
                own[rows] = group_measures(held, prices, fx, self.packed_tails)
        columns = {
            "portfolio": holdings.portfolio,
            "group": book.catalogue.groups[holdings.contract],
            "instrument": book.catalogue.names[holdings.contract],
            "net": book.positions.net[book.portfolio >= 0],
        }
        columns |= dict(zip(MEASURES, shares.T, strict=True))
        if alone:
            columns |= {
                f"{name}_alone": figures for name, figures in zip(MEASURES, own.T, strict=True)
            }
        return pd.DataFrame(columns)

    def substitutions(self, accounts: np.ndarray) -> list[dict[str, Any]]:
        """Those of the run's substitutions that bear on these accounts."""
        book = self.book(self.trades_of(accounts), Findings())
        catalogue, contracts = book.catalogue, np.unique(book.positions.contract)
        terms = take(catalogue.terms, contracts[contracts < len(catalogue.terms.name)])
        factors = catalogue.factors.iloc[catalogue.pricing.factors_of(terms)]
        joint = factors["kind"].map(
            {"price": "", "rate": " ", "nearby": " nearby ", "vol": " pivot "}
        )
        trades = read_table(self.files, "bond_trades")
        trades = trades[trades["account"].isin(accounts)]
        repos = trades[trades["category"] != "cash"]
        subjects = {
            *(labels(factors["name"]) + labels(joint) + labels(factors["detail"])),
            *labels(catalogue.contracts["instrument"].iloc[contracts]),
            *(f"{base}/{quote}" for _, base, quote in book.pairs),
            *trades["instrument"],
            *(trades["bond_currency"] + "/" + trades["currency"]),
        }
        curves = {
            *(repos["bond_currency"] + "-OIS"),
            *self.market.reference.describe(terms.name, "benchmark"),
        }
        return [
            entry
            for entry in self.manifest["substitutions"]
            if entry["subject"] in subjects
            or (entry["what"] == "rate" and entry["subject"].rpartition(" ")[0] in curves)
        ]


def _keys(portfolios: dict[str, np.ndarray]) -> pd.Index:
    return pd.Index(
        portfolios["account"] + " " + portfolios["book"] + " " + portfolios["portfolio"],
        dtype=object,
    )
