"""The application, and the options that its commands share."""

import functools
import inspect
import logging
from collections.abc import Callable
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option, Typer

import riskcube
import tasks
from tasks.cli import watchdog
from tasks.cli.screen import adopt_dask_logs, start_logging
from tasks.sizing import default_workers

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class LogFormat(StrEnum):
    text = "text"
    json = "json"


Input = Annotated[Path, Argument(metavar="INPUT", help="The folder of input tables.")]
Run = Annotated[str, Argument(metavar="RUN", help="An output folder, or its URL.")]
Date = Annotated[str, Option(metavar="YYYY-MM-DD", help="The margin date.")]
Out = Annotated[
    str, Option(metavar="DIR", help="The output folder, or a URL such as s3://bucket/run.")
]
OptionalOut = Annotated[str | None, Option(metavar="DIR", help="Write the tables here too.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier output.")]
ModelFile = Annotated[Path | None, Option(metavar="FILE", help="In place of INPUT/model.toml.")]
StoreVersion = Annotated[int | None, Option(min=1, metavar="N", help="[default: the latest]")]
Tls = Annotated[Path | None, Option(metavar="DIR", help="Certificates from `riskcube certs`.")]
Wait = Annotated[
    float, Option(min=1, metavar="SECONDS", help="How long to wait for the other end.")
]
Stall = Annotated[
    float, Option(min=1, metavar="SECONDS", help="Give up after this long with no progress.")
]
Logs = Annotated[LogFormat | None, Option(help="Of standard error.  [default: text]")]
Job = dict[str, Any]  # keyword arguments for a function of `tasks`


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"riskcube {riskcube.__version__}")
        raise Exit


@app.callback()
def _riskcube(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    log_format: Logs = None,
) -> None:
    """An open margin engine for a clearing house."""
    start_logging(log_format == LogFormat.json)


def _logging(stack: ExitStack, log_format: Logs = None) -> Job:
    if log_format:
        start_logging(log_format == LogFormat.json)
    return {}


def _watching(stack: ExitStack, stall: Stall = 600) -> Job:
    stack.enter_context(watchdog.watching(stall))
    return {}


def history(
    stack: ExitStack,
    model: ModelFile = None,
    store: Annotated[
        str | None, Option("--store", metavar="STORE", help="Take market history from this store.")
    ] = None,
    store_version: StoreVersion = None,
) -> Job:
    return {"model": model, "store": store, "store_version": store_version}


def settling(
    stack: ExitStack,
    previous: Annotated[
        str | None, Option(metavar="RUN", help="Variation margin runs from this run's prices.")
    ] = None,
) -> Job:
    return {"previous": previous}


def reading(
    stack: ExitStack,
    dates: Annotated[
        str | None, Option(metavar="dmy|mdy|ymd", help="For files that could be either.")
    ] = None,
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="For files that could be either.")
    ] = None,
    stamps: Annotated[
        str | None, Option(metavar="same-day|next-day", help="For stamps such as 22:00 UTC.")
    ] = None,
    tenors: Annotated[
        str | None, Option(metavar="days|months|years", help="For curve headings without a unit.")
    ] = None,
    ticks: Annotated[
        list[str] | None,
        Option(
            metavar="[ID=]8|32|64|256|none", help="For prices such as 110'015; may be repeated."
        ),
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="For text that is not Unicode.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="TABLE.COLUMN=HEADER", help="Map a header; may be repeated."),
    ] = None,
) -> Job:
    pairs = [mapping.partition("=") for mapping in column or ()]
    if bad := [target for target, _, header in pairs if not header]:
        raise riskcube.InputError(f"--column takes TABLE.COLUMN=HEADER, not {bad[0]!r}")
    columns = {target: header for target, _, header in pairs}
    return {
        "options": tasks.ReadOptions(
            dates=dates,
            decimal=decimal,
            encoding=encoding,
            columns=columns,
            stamps=stamps,
            tenors=tenors,
            ticks={name or "*": unit for name, _, unit in (t.rpartition("=") for t in ticks or ())},
        )
    }


def checking(
    stack: ExitStack,
    strict: Annotated[bool, Option("--strict", help="Refuse the input on any warning.")] = False,
) -> Job:
    return {"strict": strict}


def leaving_out(
    stack: ExitStack,
    partial: Annotated[
        bool,
        Option("--partial", help="Leave out accounts that hold something unusable; exit with 3."),
    ] = False,
) -> Job:
    return {"partial": partial}


def computing(
    stack: ExitStack,
    context: Context,
    workers: Annotated[
        int | None,
        Option(
            min=0,
            metavar="N",
            help="Local workers; 0 works in this process.  [default: one per core; 0 if small]",
        ),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use a running cluster.")
    ] = None,
    tls: Tls = None,
    wait: Wait = 60,
    overwrite: Overwrite = False,
) -> Job:
    if workers is None and not scheduler:
        workers = default_workers(context.command.name or "", context.params.get("folder"))
    if workers == 0 and not (scheduler or tls):
        return {"workers": 0, "overwrite": overwrite}

    from cluster.connection import connect

    adopt_dask_logs(logging.CRITICAL)  # whatever matters reaches us as an exception
    cluster = connect(
        workers=workers,
        scheduler=scheduler,
        tls=tls,
        wait=wait,
        stall=watchdog.limit(),
        preload=["tasks.preload"],
    )
    return {"client": stack.enter_context(cluster), "overwrite": overwrite}


def command(
    *groups: Callable[..., Job], serves: bool = False
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a command with the options of `groups`. Its first parameter gets what they make.

    One that `serves` may rightly be idle for ever.
    """
    common = (_logging,) if serves else (_logging, _watching)

    def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
        declared = list(inspect.signature(function).parameters.values())[1:]
        return [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in declared]

    def register(function: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(function)
        def invoke(**given: Any) -> None:
            job: Job = {}
            try:
                with ExitStack() as stack:
                    for group in (*common, *groups):
                        options = {p.name: given.pop(p.name) for p in parameters(group)}
                        job |= group(stack, **options)
                    function(job, **given)
            except KeyboardInterrupt:  # typer would exit with a status of its own, and no word
                raise InterruptedError from None

        every = [p for source in (function, *groups, *common[::-1]) for p in parameters(source)]
        vars(invoke)["__signature__"] = inspect.Signature(every)
        invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in every}
        return app.command()(invoke)

    return register
