"""Reading pieces apart, with the result of reading their files whole.

Each piece is first read in the forms that it points to itself. Their surveys are then added up, and
the rare piece that the whole file contradicts is read again.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import pandas as pd

from riskcube.findings import Findings
from riskcube.inputs.reading.cutting import Piece
from riskcube.inputs.reading.frames import concatenate
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.parts import FilePart, Unreadable
from riskcube.inputs.reading.reader import Reader
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.schema import Table

T = TypeVar("T")
Each = Callable[[pd.DataFrame, Findings, int], T]


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What `each` made of a piece and found in it, and the survey of each part."""

    result: T
    findings: Findings
    surveys: tuple[FileSurvey, ...]


def read_piece(
    piece: Piece, number: int, table: Table, options: ReadOptions, each: Each[T]
) -> Outcome[T]:
    frames, surveys = zip(*(part.read(table, options) for part in piece), strict=True)
    frame, findings = frames[0] if len(frames) == 1 else concatenate(frames), Findings()
    del frames
    return Outcome(each(frame, findings, number), findings, surveys)


def read_pieces(
    reader: Reader,
    table: Table,
    pieces: list[Piece],
    read_all: Callable[[Mapping[int, Piece]], list[Outcome[T]]],
) -> list[T]:
    """The pieces' results. `read_all` calls `read_piece` on the numbered pieces, wherever."""
    outcomes = read_all(dict(enumerate(pieces)))
    files = _by_file(outcomes)
    forms = {name: whole.settle(reader.options) for name, whole in files.items()}

    def corrected(part: FilePart, survey: FileSurvey) -> FilePart:
        if reason := files[part.name].unreadable:
            return part if survey.unreadable else replace(part, body=Unreadable(reason))
        settled = forms[part.name]
        if files[part.name].has_own_symbols and not survey.has_own_symbols:
            return replace(part, stem="", forms=settled)
        return part if survey.was_read_as(settled) else replace(part, forms=settled)

    again = {}
    for number, (piece, outcome) in enumerate(zip(pieces, outcomes, strict=True)):
        if (parts := tuple(map(corrected, piece, outcome.surveys))) != piece:
            again[number] = parts
    if again:
        for number, outcome in zip(again, read_all(again), strict=True):
            outcomes[number] = outcome
        files = _by_file(outcomes)
    for whole in files.values():
        reader.conclude(table, whole)
    reader.findings.extend(*(outcome.findings for outcome in outcomes))
    return [outcome.result for outcome in outcomes]


def _by_file(outcomes: list[Outcome[T]]) -> dict[str, FileSurvey]:
    parts = defaultdict(list)
    for outcome in outcomes:
        for survey in outcome.surveys:
            parts[survey.name].append(survey)
    return {name: FileSurvey.joined(surveys) for name, surveys in parts.items()}
