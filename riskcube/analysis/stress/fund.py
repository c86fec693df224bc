"""From uncovered losses to Cover 2, the default fund, and each member's part of it.

Amounts are in the model's clearing currency.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.analysis.stress.losses import Cover
from riskcube.analysis.stress.scenarios import StressScenarios
from riskcube.analysis.stress.spec import StressSpec
from riskcube.columns import labels, lookup


@dataclass(frozen=True)
class StressResult:
    """The whole membership in some scenarios. `owners` is `parents.ownership`'s table."""

    scenarios: StressScenarios
    owners: pd.DataFrame
    cover: Cover
    loss: np.ndarray  # by account of `cover`, and scenario
    growth: np.ndarray  # likewise, of the account's currency

    @cached_property
    def uncovered(self) -> np.ndarray:
        return self.cover.uncovered(self.loss, self.growth)

    @cached_property
    def _rows(self) -> np.ndarray:
        return lookup(labels(self.owners["account"]), self.cover.account)

    def summed(self, level: str, by_account: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The names of the members or of the parents, in order, and each one's total."""
        owner, names = pd.factorize(labels(self.owners[level]), sort=True)
        totals = np.zeros((len(names), *by_account.shape[1:]))
        np.add.at(totals, owner[self._rows], by_account)
        return names, totals

    @cached_property
    def cover_2(self) -> pd.DataFrame:
        """Each scenario's two largest parents. Ties go by name; one with no loss is not named."""
        names, uncovered = self.summed("parent", self.uncovered)
        every, table = np.arange(len(self.scenarios)), {"scenario": self.scenarios.names}
        for rank in ("first", "second"):
            largest = uncovered.argmax(axis=0)
            loss = uncovered[largest, every]
            table |= {rank: np.where(loss > 0, names[largest], ""), f"{rank}_loss": loss}
            uncovered[largest, every] = 0.0
        cover_2 = table["first_loss"] + table["second_loss"]
        return pd.DataFrame(table | {"cover_2": cover_2, "kind": self.scenarios.kinds})

    @cached_property
    def ranking(self) -> np.ndarray:
        """The scenarios, worst first: by Cover 2, and then by what the accounts lose in all."""
        lost = np.maximum(self.loss, 0.0).sum(axis=0)
        return np.lexsort((-lost, -self.cover_2["cover_2"].to_numpy()))

    @property
    def worst(self) -> int:
        return int(self.ranking[0])

    def accounts(self) -> pd.DataFrame:
        """`loss` and `uncovered_loss` are those of the worst scenario."""
        its_worst = self.loss.argmax(axis=1)
        return self.owners.iloc[self._rows][["parent", "member", "account"]].assign(
            initial_margin=self.cover.initial_margin,
            loss=self.loss[:, self.worst],
            uncovered_loss=self.uncovered[:, self.worst],
            worst_scenario=self.scenarios.names[its_worst],
            worst_loss=self.loss.max(axis=1),
            worst_uncovered_loss=self.uncovered.max(axis=1),
        )

    def totals(self, level: str) -> pd.DataFrame:
        """By member or by parent. `uncovered_loss` is that of the worst scenario."""
        names, uncovered = self.summed(level, self.uncovered)
        its_worst, most = self.scenarios.names[uncovered.argmax(axis=1)], uncovered.max(axis=1)
        return pd.DataFrame(
            {
                level: names,
                "initial_margin": self.summed(level, self.cover.initial_margin)[1],
                "worst_uncovered_loss": most,
                "worst_scenario": np.where(most > 0, its_worst, ""),
                "uncovered_loss": uncovered[:, self.worst],
            }
        )


def contributions(initial_margin: np.ndarray, fund: float, minimum: float) -> np.ndarray:
    """In proportion to Initial Margin, or equal if nobody has any; and at least the minimum."""
    weights = initial_margin if initial_margin.any() else np.ones(len(initial_margin))
    return np.maximum(fund * weights / weights.sum(), minimum)


def fund_tables(
    today: StressResult,
    date: np.datetime64,
    earlier: list[pd.DataFrame],
    spec: StressSpec,
    currency: str,
) -> dict[str, pd.DataFrame]:
    """`earlier` has other days' rows of the `days` table."""
    scenarios = today.cover_2.iloc[today.ranking]
    days = pd.concat([scenarios.head(1).assign(date=str(date)), *earlier], ignore_index=True)
    days = days.sort_values(["cover_2", "date"], ascending=False, kind="stable")
    largest = days.head(1)
    fund = largest["cover_2"].item() * (1 + spec.buffer_pct / 100)

    members = today.totals("member")
    shares = contributions(members["initial_margin"].to_numpy(), fund, spec.minimum_contribution)
    members.insert(3, "contribution", shares)
    members["parent"] = members["member"].map(today.owners.groupby("member")["parent"].first())
    return {
        "default_fund": largest[["scenario", "first", "second", "cover_2"]].assign(
            default_fund=fund,
            date=largest["date"],
            earlier=largest.index > 0,
            currency=currency,
            buffer_pct=spec.buffer_pct,
            contributions=shares.sum(),
            fund=np.nan if spec.fund is None else spec.fund,
        ),
        "scenarios": scenarios,
        "contributions": members,
        "parents": today.totals("parent"),
        "accounts": today.accounts().assign(currency=currency),
        "days": days[["date", *scenarios.columns]].sort_values("date", kind="stable"),
    }
