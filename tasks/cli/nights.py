"""The daily routine, and the commands that look after its data."""

from typing import Annotated

from typer import Argument, Option

import tasks
from riskcube.findings import some_of
from tasks.cli.app import (
    Input,
    Job,
    ModelFile,
    StoreVersion,
    checking,
    command,
    computing,
    leaving_out,
    reading,
)
from tasks.cli.margins import summarise
from tasks.cli.screen import log, say, show_findings, show_table

Data = Annotated[str, Argument(metavar="DATA", help="The folder, or URL, of store/ and runs/.")]
Store = Annotated[str, Argument(metavar="STORE", help="The store's folder or URL.")]


@command(reading, checking, leaving_out, computing)
def end_of_day(
    job: Job,
    folder: Input,
    data: Data,
    date: Annotated[
        str | None,
        Option(
            metavar="YYYY-MM-DD", envvar="MARGIN_DATE", help="The margin date.  [default: today]"
        ),
    ] = None,
    export: Annotated[bool, Option("--export", help="Write risk files too.")] = False,
    model: ModelFile = None,
    store_version: StoreVersion = None,
) -> None:
    """Make a night: ingest, run, verify, report and stress."""
    from riskcube.checks.table import as_records
    from riskcube.report.stress import verdict

    given: Job = {"export": export, "model": model, "store_version": store_version}
    night = tasks.end_of_day(folder, data, date=date, **given | job)
    if night["outcome"] == "holiday":
        say(f"{night['date']} is a holiday, and there is nothing to do: {night['reason']}")
        return
    run = night["run"]
    if night["outcome"] == "unchanged":
        say(f"The night of {night['date']} is already published, and its input is unchanged")
    if night["outcome"] == "replaced":
        kept = run.manifest["replaced"][-1]["folder"]
        say(f"The margins of the run that this one replaces are in {run.location}/{kept}")
    if night["risk_files"]:
        say(f"The risk files are in {night['risk_files'].location}")
    if test := night["stress"]:
        for line in verdict(test.table("default_fund")):
            say(line)
        seen = {row["detail"] for row in as_records(run.table("checks"))}
        checks = [row for row in as_records(test.table("checks")) if row["detail"] not in seen]
        show_findings({"warnings": [c["detail"] for c in checks if c["severity"] == "warning"]})
        say(f"The stress test is in {test.location}")
    summarise(run)


@command()
def versions(
    job: Job,
    store: Store,
    show: Annotated[
        int | None, Option(min=1, metavar="N", help="List what this version changed, as CSV.")
    ] = None,
) -> None:
    """List a store's versions: when, by whom, and from which files."""
    from riskcube.report.tables import to_csv
    from riskcube.store.differences import COLUMNS
    from tasks.jobs.versions import changes_of

    if show is None:
        table = tasks.versions(store)
        show_table(f"Versions of {store}", table, len(table))
        return
    quarters = changes_of(store, show)
    say(",".join(COLUMNS))
    for rows in quarters:
        for line in to_csv(rows, header=False).decode().splitlines():
            say(line)


@command()
def repair(job: Job, store: Store) -> None:
    """Publish a new version of a store without what is damaged."""
    result = tasks.repair(store)
    if result["damaged"]:
        say(f"Version {result['version']} is sound. Damaged: version {some_of(result['damaged'])}")
    else:
        say(f"Nothing is damaged: the store stays at version {result['version']}")
    if result["lost"]:
        say("Ingest these days again, and then any later corrections of them:")
    for table, days in result["lost"].items():
        say(f"  {table}: {' '.join(days)}")


@command()
def prune(
    job: Job,
    data: Data,
    keep_days: Annotated[
        int, Option(min=0, metavar="N", help="Calendar days before the latest run.")
    ],
    yes: Annotated[bool, Option("--yes", help="Delete them; otherwise only list them.")] = False,
) -> None:
    """List, or delete, old nights and the history that only they need."""
    table = tasks.prune(data, keep_days=keep_days, yes=yes)
    left = table["outcome"] == "left"
    show_table("Deleted" if yes else "Old", table[~left][["what", "location"]], len(table))
    for row in table[left].itertuples():
        log.warning("%s is left: %s", row.location, row.reason)
    if left.all():
        say("There is nothing to delete")
    elif not yes:
        say("Nothing was deleted; pass --yes to delete these")
