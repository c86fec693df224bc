"""The runs on either side of a night. Its variation margin must start where the one ended, and end
where the other began."""

from typing import NamedTuple

import numpy as np

from riskcube.findings import Findings, InputError
from riskcube.store.publishing import Published
from riskcube.store.versions import Survey
from tasks.nights.data_folder import RUNS, DataFolder
from tasks.previous import OtherRun

_BY_HAND = "For that day's margins, use `riskcube run` with an --out of your own"


class Neighbours(NamedTuple):
    data: DataFolder
    date: np.datetime64
    previous: Published | None
    following: Published | None

    @classmethod
    def of(cls, data: DataFolder, date: np.datetime64) -> "Neighbours":
        days = data.days(RUNS)
        sides = [day for day in days[::-1] if day < date], [day for day in days if day > date]
        return cls(data, date, *(data.first_of(RUNS, side) for side in sides))

    def require_room(self, old: Published | None) -> None:
        """Refuse a night that would not fit between them. `old` is its own run, if it has one."""
        if _settled_against(old) > (self.previous.manifest["date"] if self.previous else ""):
            raise InputError(
                f"the night of {self.date} was settled against the run of {_settled_against(old)},"
                " which is gone; restore that. Or move this night's folder away, and it is made"
                " with no previous run"
            )
        if self.following is None:
            return
        if not (old or self.previous) and self._had_earlier_runs():
            raise InputError(
                f"the runs up to {self.date} are gone, so its variation margin cannot be found"
                f" again. {_BY_HAND}"
            )
        following = OtherRun(self.following)
        if (start := following.settlements["previous_date"].max()) < self.date:
            raise InputError(
                f"the run of {following.date} has called the variation margin since"
                f" {start:%Y-%m-%d}, and the night of {self.date} would call some of it again."
                f" {_BY_HAND}"
            )

    def _had_earlier_runs(self) -> bool:
        """Whether there have been any before the following one, besides this night's."""
        since = _settled_against(self.following)
        return bool(since and (since > str(self.date) or self._first_night < str(self.date)))

    @property
    def _first_night(self) -> str:
        return str(Survey.of(self.data.store).read().get("first_night", self.date))

    def check(self, findings: Findings) -> None:
        if self.previous is None and self._first_night < str(self.date):
            text = (
                f"there is no {{}} run, though the first night was {self._first_night}. Variation"
                " margin runs from the last close in the store; check what was called up to then"
            )
            findings.warn("skipped_night", "previous", text, self.date, scope="all")


def _settled_against(run: Published | None) -> str:
    """The date of its previous run; "" if it has none."""
    return str(run.manifest.get("previous", {}).get("date", "")) if run else ""
