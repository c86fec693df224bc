"""Doing some work on many rows, when a few of them cannot take it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from riskcube.findings import Cause, Findings, InputError

T = TypeVar("T")
Causes = Mapping[Cause, str]
MOST_HALVINGS = 8


class Sieve(NamedTuple, Generic[T]):
    """`attempt` works on some rows, and records its problems.

    `blame` is given the rows, the causes of those problems, and the result if there is one. It
    returns a reason for each row that is at fault, and "" for the others.
    """

    attempt: Callable[[np.ndarray, Findings], T]
    blame: Callable[[np.ndarray, Causes, T | None], np.ndarray]
    reasons: dict[int, str]  # filled in, for each row that is left out

    def parts(
        self, rows: np.ndarray, halvings: int = MOST_HALVINGS
    ) -> Iterator[tuple[np.ndarray, T, Findings]]:
        """Rows that gave no problem, with their result and their flags.

        A problem that is put down to no row is hunted by halving.
        """
        while len(rows):
            found, result = Findings(), None
            with suppress(InputError):
                result = self.attempt(rows, found)
            if result is not None and not found.count:
                yield rows, result, found
                return
            reasons = self.blame(rows, found.unusable, result)
            if not (reasons != "").any():
                if halvings and len(rows) > 1:
                    for half in np.array_split(rows, 2):
                        yield from self.parts(half, halvings - 1)
                    return
                reasons[:] = str(found.problems[0]) if found.problems else "it cannot be priced"
            blamed = reasons != ""
            self.reasons.update(zip(rows[blamed].tolist(), reasons[blamed], strict=True))
            rows = rows[~blamed]


def named_in(causes: Causes, scope: str, names: np.ndarray) -> np.ndarray:
    """The message of the cause that has each name; "" where none has."""
    messages = {name: message for (own, name), message in causes.items() if own == scope}
    return np.array([messages.get(name, "") for name in names], object)
