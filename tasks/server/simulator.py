"""The answers to one member, as plain values.

They draw on the market and its own accounts alone.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from riskcube.analysis.explanation.outcomes import outcomes
from riskcube.analysis.members import disclosure
from riskcube.checks.table import as_records
from riskcube.columns import labels, lookup
from riskcube.findings import Findings, InputError, some_of
from riskcube.inputs.reading import ReadOptions
from riskcube.margin.parts import PARTS, binding
from riskcube.margin.totals import AMOUNTS
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.trades import Trades
from tasks.jobs.explain import initial_margin_tables
from tasks.jobs.whatif import Trial, read_trades, to_margin, try_trades
from tasks.server.bodies import TABLES, check_rows, tables_of
from tasks.server.limits import Member, RefusalError
from tasks.server.served import ServedRun

Answer = dict[str, Any]
MOST_PORTFOLIOS = 12  # whose scenarios one answer describes
# Work is large past so many rows sent; positions netted again; or positions whose prices are read.
LARGE_ROWS, LARGE_HELD, LARGE_PRICED = 50, 30_000, 500

_MARGINS = ["member", "account", "section", "currency", *AMOUNTS]
_NO_ACCOUNT = "you have no such account"


@dataclass(frozen=True)
class Question:
    """Trades that have been read and checked; there may be none."""

    accounts: np.ndarray
    trades: Trades
    findings: Findings
    rows: list[pd.DataFrame]  # as they were sent
    detail: bool
    large: bool


@dataclass(frozen=True)
class Simulator:
    run: ServedRun
    member: Member

    def owns(self, account: str) -> bool:
        return account in self.run.members and self.member in (None, self.run.members[account])

    def about(self) -> Answer:
        return self._dated(
            model=self.run.market.model.model_dump(mode="json"),
            parts={part.name: part.title for part in PARTS},
            sections=list(self.run.market.model.margined_sections),
            currencies=self.run.currencies,
            member=self.member,
        )

    def instruments(self, query: str, offset: int, limit: int) -> Answer:
        total, rows = self.run.directory.find(query, offset, limit)
        return self._dated(instruments=rows, total=total, offset=offset, limit=limit)

    def accounts(self) -> Answer:
        run, names = self.run, np.array(sorted(filter(self.owns, self.run.members)), object)
        owners = Accounts.named(names, run.market.reference, run.home)
        listed = pd.DataFrame(
            {"account": names, "member": owners.member, "currency": owners.currency}
        )
        listed["margined"] = [name not in run.unmargined for name in names]
        return self._dated(margins=self._before(names), accounts=records(listed))

    def read(
        self,
        content: bytes,
        media_type: str,
        options: ReadOptions,
        *,
        account: str | None = None,
        blank: tuple[str | None, bool] | None = None,
        detail: bool = False,
    ) -> Question:
        """`account` is for rows that name none. An estimate has a `blank` one: its currency, and
        whether cash and derivatives are kept apart."""
        findings, sent = Findings(), list[pd.DataFrame]()
        if account is not None:
            self._require(account)
        if blank:
            account = self.run.blank_accounts.get((blank[0] or self.run.home, blank[1]))
            if account is None:
                raise InputError(f"currency takes one of {some_of(self.run.currencies, 40)}")

        def admit(rows: pd.DataFrame) -> pd.DataFrame:
            check_rows(len(rows))
            names = labels(rows["account"])
            names = np.where((names == "") | bool(blank), account or "", names)
            if not blank:
                self._require_all(rows, names)
            sent.append(rows.assign(account=pd.Categorical(pd.array(names, "str"))))
            return sent[-1]

        given = tables_of(content, media_type)
        trades = read_trades(*given, options, self.run, findings, {}, admit)
        return self._question(pd.unique(trades.account), trades, findings, sent, detail)

    def as_it_stands(self, account: str) -> Question:
        self._require(account)
        return self._question(np.array([account], object), Trades.blank(), Findings(), [], True)

    def _question(
        self,
        accounts: np.ndarray,
        trades: Trades,
        findings: Findings,
        sent: list[pd.DataFrame],
        detail: bool,
    ) -> Question:
        held = to_margin(self.run, accounts, trades, whole=not sent)[1]
        large = (
            sum(map(len, sent)) > LARGE_ROWS
            or len(held) + 6 * (held.ticket >= 0).sum() > (LARGE_PRICED if detail else LARGE_HELD)
            or not self.run.covers(held)
        )
        return Question(accounts, trades, findings, sent, detail, large)

    def _require(self, account: str) -> None:
        if not self.owns(account):
            raise RefusalError(404, _NO_ACCOUNT)
        if self.run.left_out is not None and account in self.run.unmargined:
            subjects = disclosure.members_unmargined(self.run.left_out, [account])["subject"]
            raise InputError(
                f"{account} could not be margined in this run, because of the data on"
                f" {some_of(list(subjects.unique()))}; ask the clearing house"
            )

    def _require_all(self, rows: pd.DataFrame, names: np.ndarray) -> None:
        found = Findings()
        foreign = [name for name in pd.unique(names) if name and not self.owns(name)]
        found.reject(rows[pd.Index(names, dtype=object).isin(foreign)], "account", _NO_ACCOUNT)
        if found.count:
            raise RefusalError(404, _NO_ACCOUNT, **_listed(found.problems, found.count))
        found.reject(rows[names == ""], "account", "is empty; name the account of each trade")
        found.raise_problems()
        for name in sorted(self.run.unmargined.intersection(names)):
            self._require(name)

    def _try(self, question: Question) -> tuple[Trial, Answer]:
        run, findings = self.run, question.findings
        try:
            trial = try_trades(
                run, question.trades, findings, question.accounts, whole=not question.rows
            )
        except InputError as error:
            raise _at_its_rows(error, question.rows) from None
        if np.isinf(trial.margins[list(AMOUNTS)].to_numpy()).any():
            raise FloatingPointError
        if not run.lists_accounts:  # the blank ones alone make it look as if it did
            findings.flags = [flag for flag in findings.flags if flag.check != "unlisted_account"]
        for account in question.accounts:
            findings.flags += run.flags_by_account.get(account, [])
        checks = as_records(run.checks(trial.holders, trial.margins, findings))
        return trial, self._dated(margins=records(trial.margins, _MARGINS), checks=checks)

    def whatif(self, question: Question) -> Answer:
        trial, answer = self._try(question)
        answer["before"] = self._before(question.accounts)
        return answer | (
            {"portfolios": self._portfolios(trial, question)} if question.detail else {}
        )

    def estimate(self, question: Question) -> Answer:
        answer = self.whatif(question)
        for row in (*answer["margins"], *answer.get("portfolios", ())):
            row["account"] = None
        return answer

    def explain(self, question: Question) -> Answer:
        trial, answer = self._try(question)
        tables = initial_margin_tables(self.run.under(trial.plan), question.accounts[0])
        explained = {name: records(table) for name, table in tables.items()}
        return explained | answer | {"margins": self._before(question.accounts)}

    def _before(self, accounts: np.ndarray) -> list[Answer]:
        return records(self.run.margin_rows(accounts))

    def _portfolios(self, trial: Trial, question: Question) -> list[Answer]:
        """Those that the trades touch, or with no trades all of them; the largest change first."""
        run, keys, found = self.run, ["account", "section", "book", "portfolio"], []
        before, after = (
            {tuple(map(row.get, keys)): row for row in records(table.assign(binds=binding(table)))}
            for table in (
                run.portfolios[run.portfolios["account"].isin(list(question.accounts))],
                trial.portfolios,
            )
        )
        for section, margin in trial.initial.items():
            ids, added = margin.book.portfolio_ids(), trial.added.get(section)
            names = margin.book.portfolio_labels() | {"section": [section] * len(ids)}
            every = range(0 if question.rows else len(ids))
            for place in lookup(ids, added.portfolio_ids()) if added else every:
                key = tuple(names[column][place] for column in keys)
                row = {name: after[key][name] for name in (*keys, "currency")}
                row |= {"before": _figures(before.get(key)), "after": _figures(after[key])}
                found.append((row, partial(self._outcomes, trial, section, place)))

        def size(row: Answer) -> float:
            old = row["before"]["initial_margin"] if row["before"] and question.rows else 0
            return abs(row["after"]["initial_margin"] - old)

        found.sort(key=lambda each: -size(each[0]))
        return [row | describe() for row, describe in found[:MOST_PORTFOLIOS]]

    def _outcomes(self, trial: Trial, section: str, place: int) -> Answer:
        valuation, margin = self.run.valuation(section, trial.plan), trial.initial[section]
        after = margin.pnl.isel(portfolio=[place])
        before = valuation.stored_pnl(after["portfolio"].values)
        traded = trial.added[section].exposures.contract if section in trial.added else ()
        losses = 0.0 - before.values[0, 0], 0.0 - after.values[0, 0]
        return outcomes(valuation, margin.book, place, losses, traded)

    def _dated(self, **fields: Any) -> Answer:
        return {"date": self.run.manifest["date"]} | fields


def _figures(row: Answer | None) -> Answer | None:
    hidden = ("account", "section", "book", "portfolio", "currency")
    return row and {name: value for name, value in row.items() if name not in hidden}


def records(
    frame: pd.DataFrame | dict[str, np.ndarray], columns: list[str] | None = None
) -> list[Answer]:
    """Rows that JSON can hold. What does not apply is None."""

    def plain(cell: Any) -> Any:
        if cell is pd.NaT or cell == "" or (isinstance(cell, float) and math.isnan(cell)):
            return None
        return str(cell)[:10] if isinstance(cell, (date, np.datetime64)) else cell

    names = columns or list(frame)
    cells = [map(plain, frame[name].tolist()) for name in names]
    return [dict(zip(names, row, strict=True)) for row in zip(*cells, strict=True)]


def _at_its_rows(error: InputError, sent: list[pd.DataFrame]) -> InputError:
    """A fault in an instrument's market data, put against the trades in that instrument."""
    found, causes = Findings(), error.unusable or {}
    reasons = {name: text for (scope, name), text in causes.items() if scope == "instrument"}
    for rows in sent:
        rows = rows.assign(reason=[reasons.get(name) for name in labels(rows["instrument"])])
        message = "{instrument} cannot be margined today; ask the clearing house ({reason})"
        found.reject(rows[rows["reason"].notna()], "instrument", message)
    return InputError(found.problems, found.count) if found.count else error


def _listed(problems: Any, count: int) -> Answer:
    return {"problems": [vars(problem) for problem in problems], "count": count}


def refusal(error: InputError) -> RefusalError:
    problems = [disclosure.members_problem(problem, TABLES) for problem in error.problems]
    return RefusalError(
        422, str(InputError(problems, error.count)), **_listed(problems, error.count)
    )


def warm_up(run: ServedRun) -> None:
    """Answer once, so that no member waits for kernels to load, and so that a run which cannot
    answer is never served."""
    simulator, margined = Simulator(run, None), run.portfolios["account"]
    simulator.accounts()
    simulator.instruments("", 0, 1)
    for account in margined.groupby(run.portfolios["section"]).last().unique():
        with suppress(InputError):  # one account's trouble is not the run's
            simulator.explain(simulator.as_it_stands(account))
