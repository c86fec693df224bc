"""The command that sizes the default fund."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import tasks
from riskcube import InputError
from tasks.cli.app import (
    Date,
    Input,
    Job,
    Out,
    checking,
    command,
    computing,
    history,
    reading,
    settling,
)
from tasks.cli.screen import finish, say, show_table

WORST_SHOWN = 5


@command(history, settling, reading, checking, computing)
def stress(
    job: Job,
    folder: Input,
    date: Date,
    spec: Annotated[Path, Option(metavar="FILE", help="The scenarios and the fund, in TOML.")],
    out: Out,
    earlier: Annotated[
        list[str] | None,
        Option(metavar="DIR...", help="Earlier stress outputs, or patterns, to cover too."),
    ] = None,
    # An option takes one value, so the rest of `--earlier A B C` arrives here.
    more: Annotated[list[str] | None, Argument(hidden=True, metavar="DIR")] = None,
) -> None:
    """Size the default fund for the two largest groups failing together."""
    from riskcube.report.stress import verdict

    if more and not earlier:
        raise InputError(f"unexpected argument {more[0]!r}; earlier outputs follow --earlier")
    days = [*(earlier or ()), *(more or ())]
    output = tasks.stress(folder, date=date, spec=spec, out=out, earlier=days, **job)
    for line in verdict(output.table("default_fund")):
        say(line)
    say("")
    show_table("The worst scenarios", output.table("scenarios").drop(columns="kind"), WORST_SHOWN)
    members = output.table("contributions").iloc[:, :4]
    show_table("Contributions", members.sort_values("contribution", ascending=False, kind="stable"))
    if "reverse" in output.manifest:
        table = output.table("reverse").drop(columns="cover_2")
        show_table("Reverse test", table, len(table))
    finish(output)
