"""The commands that a risk team runs between end-of-day runs."""

from pathlib import Path
from typing import Annotated

from typer import Option

import tasks
from tasks.cli.app import (
    Date,
    Input,
    Job,
    ModelFile,
    OptionalOut,
    Out,
    Overwrite,
    Run,
    checking,
    command,
    computing,
    history,
    leaving_out,
    reading,
    settling,
)
from tasks.cli.screen import finish, say, show_findings, show_table


@command(reading)
def ingest(
    job: Job,
    folder: Input,
    store: Annotated[str, Option("--store", metavar="STORE", help="The store's folder or URL.")],
    model: ModelFile = None,
    remove: Annotated[
        bool, Option("--remove", help="Withdraw the rows whose keys INPUT's tables give.")
    ] = False,
) -> None:
    """Add market data to a versioned history store, or withdraw some."""
    result = tasks.ingest(folder, store=store, model=model, remove=remove, **job)
    show_findings(result)
    if result["removed"]:
        say(f"Version {result['version']}: {result['removed']:,} rows removed")
    elif result["added"] or result["corrected"]:
        say(
            f"Version {result['version']}: {result['added']:,} values added,"
            f" {result['corrected']:,} corrected"
        )
    else:
        say(f"Nothing new: the store stays at version {result['version']}")


@command(history, settling, reading, checking, leaving_out, computing)
def sweep(
    job: Job,
    folder: Input,
    date: Date,
    spec: Annotated[Path, Option(metavar="FILE", help="The variants, in TOML.")],
    out: Out,
) -> None:
    """Margin under other stress periods, parameters and shocks."""
    output = tasks.sweep(folder, date=date, spec=spec, out=out, **job)
    columns = ["variant", "currency", "stressed", "initial_margin", "initial_margin_change"]
    variants, worst = output.table("variants"), output.table("worst")
    show_table("The membership, by variant", variants[variants["kind"] != "rolling"][columns])
    show_table("Its worst window", worst[worst["scope"] == "membership"][columns])
    if "margin_after.csv" in output.manifest["outputs"]:
        calls = output.table("margin_after").groupby(["variant", "account", "currency"])
        amounts = ["variation_margin", "mtm_margin", "initial_margin", "total_call"]
        show_table("Calls on the day after", calls[amounts].sum(min_count=1).reset_index())
    finish(output)


@command(reading, checking)
def whatif(
    job: Job,
    run: Run,
    trades: Annotated[
        Path | None, Option(metavar="FILE", help="Extra trades, in the form of positions.")
    ] = None,
    bond_trades: Annotated[Path | None, Option(metavar="FILE", help="Extra bond trades.")] = None,
    out: OptionalOut = None,
    overwrite: Overwrite = False,
) -> None:
    """Show a run's margins before and after extra trades."""
    answer = tasks.whatif(
        run, trades=trades, bond_trades=bond_trades, out=out, overwrite=overwrite, **job
    )
    show_findings(answer.attrs)
    for title, amount in (
        ("Initial Margin", "initial"),
        ("Mark-to-market margin", "mtm"),
        ("Total margin", "total"),
    ):
        columns = {f"{amount}_margin_{when}": when for when in ("before", "after", "change")}
        table = answer[["account", "section", "currency", *columns]].rename(columns=columns)
        show_table(title, table.dropna(), len(table))


@command()
def explain(
    job: Job,
    run: Run,
    account: Annotated[str, Option(metavar="A", help="The account to explain.")],
    against: Annotated[
        str | None, Option(metavar="OTHER_RUN", help="Split the change since this run.")
    ] = None,
    out: OptionalOut = None,
    overwrite: Overwrite = False,
) -> None:
    """Show why an account pays what it pays."""
    from riskcube.margin.parts import PARTS

    tables = tasks.explain(run, account=account, against=against, out=out, overwrite=overwrite)
    portfolios = tables["portfolios"]
    parts = [part.name for part in PARTS if part.always_shown or portfolios[part.name].any()]
    figures = [*parts, "initial_margin", "mtm_margin", "stressed", "stressed_decorrelation"]
    portfolios = portfolios[["book", "portfolio", *figures, "section", "binds"]]
    show_table(f"Margins of {account}", tables["margins"].iloc[:, 2:])
    show_table(
        "Portfolios",
        portfolios.rename(columns=lambda name: name.replace("decorrelation", "add_on")),
    )
    show_table("Tail scenarios", tables["tail"], 40)
    show_table("Contributions by group", tables["groups"])
    show_table("Contributions by position", tables["contributions"])
    if "roll_off_margin" in parts:
        show_table("What ends or starts before a close-out", tables["roll_off"])
    show_table("Substituted data", tables["substitutions"].drop(columns="dates"))
    show_table("Checks", tables["checks"][["check", "severity", "subject", "date"]])
    if against is not None:
        show_table(f"Change since {against}", tables["change"])


@command(history, reading, checking, leaving_out, computing)
def backtest(
    job: Job,
    folder: Input,
    start: Annotated[str, Option("--from", metavar="YYYY-MM-DD", help="The first day to margin.")],
    end: Annotated[str, Option("--to", metavar="YYYY-MM-DD", help="The last one.")],
    out: Out,
    positions: Annotated[
        Path | None, Option(metavar="FILE", help="Positions with a date column.")
    ] = None,
    cubes: Annotated[bool, Option("--cubes", help="Keep each day's cubes, along date.")] = False,
) -> None:
    """Compare past days' Initial Margin with the losses that followed."""
    from riskcube.report.backtest import SWINGS, TESTS

    output = tasks.backtest(
        folder, start=start, end=end, out=out, positions=positions, cubes=cubes, **job
    )
    summary = output.table("summary").sort_values("breaches", ascending=False, kind="stable")
    show_table("Coverage", summary[["account", "section", *TESTS]])
    for title, prefix in (
        ("Procyclicality", ""),
        ("The same without the Stressed weight", "unstressed_"),
    ):
        names = {prefix + name: name for name in SWINGS}
        show_table(title, summary[["account", "section", *names]].rename(columns=names))
    finish(output)


@command()
def report(
    job: Job,
    run: Run,
    against: Annotated[
        str | None, Option(metavar="OTHER_RUN", help="Show what changed since this run, and why.")
    ] = None,
    member: Annotated[
        str | None, Option(metavar="M", help="Only this member's data, with its tables.")
    ] = None,
    out: Annotated[
        str | None, Option(metavar="DIR", help="[default: RUN, or RUN/members/M]")
    ] = None,
) -> None:
    """Write an HTML page on a run, sweep, stress test, backtest or comparison."""
    say(f"Written to {tasks.report(run, against=against, member=member, out=out)}")
