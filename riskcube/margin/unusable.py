"""Doing some work without what it cannot use: accounts in a partial job, or listed contracts."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from riskcube.findings import Cause, Findings, InputError

S = TypeVar("S")
T = TypeVar("T")
Causes = Mapping[Cause, str]
MOST_HALVINGS = 8


def leave_out(
    work: Callable[[S], T], scope: S, narrow: Callable[[S, InputError], S | None]
) -> tuple[S, T]:
    """The `work` over the widest scope that it can take, and that scope.

    `narrow` gives the scope without what an error lies with, or None if the error must stand.
    """
    while True:
        try:
            return scope, work(scope)
        except InputError as error:
            if (narrower := narrow(scope, error)) is None:
                raise
            scope = narrower


class Sifted(NamedTuple, Generic[T]):
    rows: np.ndarray  # that gave no problem
    result: T | None  # None if there are none
    findings: Findings
    reasons: dict[int, str]  # for each of the others


def sift(
    work: Callable[[np.ndarray, Findings], T],
    rows: np.ndarray,
    blame: Callable[[np.ndarray, Causes], np.ndarray],
    halvings: int = MOST_HALVINGS,
) -> Sifted[T]:
    """The `work` on all of the `rows` that can take it.

    `blame` gives a reason for each row that some causes lie with, and "" for the others. A problem
    that is put down to no row is hunted by halving.
    """
    reasons: dict[int, str] = {}
    found = Findings()

    def attempt(rows: np.ndarray) -> T | None:
        nonlocal found
        found = Findings()
        result = work(rows, found) if len(rows) else None
        found.raise_problems()
        return result

    def narrow(rows: np.ndarray, error: InputError) -> np.ndarray:
        why = zip(rows.tolist(), blame(rows, found.unusable), strict=True)
        blamed = {row: reason for row, reason in why if reason}
        for half in np.array_split(rows, 2) if halvings and len(rows) > 1 and not blamed else ():
            blamed |= sift(work, half, blame, halvings - 1).reasons
        reasons.update(blamed or dict.fromkeys(rows.tolist(), str(error.problems[0])))
        return np.asarray(rows[~np.isin(rows, list(reasons))])

    return Sifted(*leave_out(attempt, rows, narrow), found, reasons)


def named_in(causes: Causes, scope: str, names: np.ndarray) -> np.ndarray:
    """The message of the cause that has each name; "" where none has."""
    messages = {name: message for (of, name), message in causes.items() if of == scope}
    return np.array([messages.get(name, "") for name in names], object)
