"""The commands that compute margins."""

import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tasks
from tasks.cli.app import (
    Date,
    Input,
    Job,
    Out,
    checking,
    command,
    computing,
    history,
    leaving_out,
    reading,
    settling,
)
from tasks.cli.screen import end_partial, finish, say, show_findings, show_table

if TYPE_CHECKING:
    from tasks import Output


class SizeName(StrEnum):
    small = "small"
    full = "full"


def summarise(output: "Output") -> None:
    from riskcube.report.pages import totals_by_currency

    margins = output.table("margins")
    title = (
        f"Margins of {margins['account'].nunique():,} accounts on {output.manifest['date']},"
        " debts positive"
    )
    show_table(title, totals_by_currency(margins))
    finish(output)


@command(computing)
def demo(
    job: Job,
    size: Annotated[
        SizeName, Option(help="Full is a whole membership: a million positions.")
    ] = SizeName.small,
    out: Annotated[Path, Option(metavar="DIR", help="Gets input/ and run/.")] = Path("demo"),
    seed: Annotated[int, Option(min=0, metavar="N", help="Of the simulation.")] = 1,
) -> None:
    """Simulate a market and a membership, and margin them."""
    output = tasks.demo(out, size=size.value, seed=seed, **job)
    summarise(output)
    say(f"Open {output.location}/report.html; the input is in {out / 'input'}")


@command(history, settling, reading, checking, leaving_out, computing)
def run(job: Job, folder: Input, date: Date, out: Out) -> None:
    """Margin every account at the end of a day."""
    summarise(tasks.run(folder, date=date, out=out, **job))


@command(history, settling, reading, checking, leaving_out)
def check(
    job: Job,
    folder: Input,
    date: Date,
    acknowledge: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the warnings here, as a draft of acknowledged.csv."),
    ] = None,
) -> None:
    """Validate the input of a run without computing margins."""
    found = tasks.check(folder, date=date, acknowledge=acknowledge, **job)
    show_findings(found)
    counts = [
        f"{count:,} {name.replace('_', ' ')}"
        for name, count in found.items()
        if isinstance(count, int)
    ]
    for section, parameters in found["parameters"].items():
        _show_parameters(section, parameters)
    if acknowledge:
        say(f"Give a reason for each row of {acknowledge} that you accept, and delete the others")
    say(f"The input is sound: {', '.join(counts)}")
    end_partial(found.get("unmargined", []))


def _show_parameters(section: str, parameters: dict[str, Any]) -> None:
    def listed(table: dict[str, Any]) -> str:
        given = {k: v for k, v in table.items() if v is not None and not isinstance(v, dict)}
        return ", ".join(f"{key} = {json.dumps(value)}" for key, value in given.items())

    say(f"Parameters in force, {section}")
    say(f"  {listed(parameters)}")
    for name in ("ordinary", "stressed", "total"):
        say(f"  [{name}] {listed(parameters[name])}")
    print()


@command(reading, checking, computing)
def mars(job: Job, folder: Input, out: Out) -> None:
    """Margin a folder of risk arrays by the MARS method."""
    output = tasks.mars(folder, out=out, **job)
    show_table(
        "Largest MARS margins", output.table("margins").sort_values("total_margin", ascending=False)
    )
    finish(output)


@command(history, settling, reading, checking, leaving_out, computing)
def compare(
    job: Job,
    folder: Input,
    date: Date,
    classes: Annotated[
        Path, Option(metavar="FILE", help="MARS's intervals, offsets and rates by underlying.")
    ],
    out: Out,
) -> None:
    """Margin the same positions by MARS and by historical simulation."""
    output = tasks.compare(folder, date=date, classes=classes, out=out, **job)
    table = output.table("comparison").sort_values("difference", key=abs, ascending=False)
    show_table("Largest differences, historical simulation less MARS", table.iloc[:, 1:7])
    finish(output)
