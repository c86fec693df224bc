"""The commands that serve members: the simulator, and risk files."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import tasks
from tasks.cli.app import Job, Out, Overwrite, Run, checking, command, reading
from tasks.cli.screen import finish, say, show_table
from tasks.server.limits import RATE

File = Annotated[Path | None, Option(metavar="FILE")]


@command()
def token(
    job: Job,
    member: Annotated[str, Option(metavar="M", help="As the accounts table names it.")],
    tokens: Annotated[Path, Option(metavar="FILE", help="It keeps only each token's hash.")],
    revoke: Annotated[bool, Option("--revoke", help="End all of the member's tokens.")] = False,
) -> None:
    """Print a new token for the simulator, once."""
    say(tasks.token(member=member, tokens=tokens, revoke=revoke) or f"{member} has no token now")


@command(serves=True)
def serve(
    job: Job,
    run: Annotated[str, Argument(metavar="RUN", help="A run, or a folder of runs.")],
    tokens: Annotated[
        Path | None, Option(metavar="FILE", help="From `riskcube token`.  [default: loopback only]")
    ] = None,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, metavar="N")] = 8000,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="A PEM certificate.")] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="Its key.")] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without TLS, behind a proxy.")
    ] = False,
    rate: Annotated[
        float, Option(min=0.1, max=1e6, metavar="N", help="Each member's requests a second.")
    ] = RATE,
) -> None:
    """Serve the members' simulator: a page, and JSON routes."""

    def ready(address: str) -> None:
        say(f"The simulator is at {address}")
        sys.stdout.flush()

    tasks.serve(
        run,
        tokens=tokens,
        host=host,
        port=port,
        tls_cert=tls_cert,
        tls_key=tls_key,
        insecure=insecure,
        rate=rate,
        ready=ready,
    )


@command()
def export(
    job: Job,
    run: Run,
    out: Out,
    csv: Annotated[bool, Option(help="Write CSV as well as Parquet.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Write risk files, from which members can work out their margins."""
    output = tasks.export(run, out=out, csv=csv, overwrite=overwrite)
    show_table("Left out, since they cannot be priced", output.table("unpriced"))
    say(f"Written to {output.location}")


@command(reading, checking)
def replicate(
    job: Job,
    folder: Annotated[str, Argument(metavar="DIR", help="What `riskcube export` wrote.")],
    out: Out,
    positions: File = None,
    bond_trades: File = None,
    accounts: File = None,
    overwrite: Overwrite = False,
) -> None:
    """Work out margins from risk files alone."""
    tables: Job = {"positions": positions, "bond_trades": bond_trades, "accounts": accounts}
    output = tasks.replicate(folder, **tables, out=out, overwrite=overwrite, **job)
    show_table("Margins", output.table("margins"))
    finish(output)
