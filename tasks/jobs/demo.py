"""Simulating an input folder, margining it, and reporting on it."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Client

from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from riskcube.findings import InputError
from riskcube.store import upgrading
from riskcube.store.folder import Folder
from riskcube.store.ownership import NOTE, checksums, claim, not_ours, own_files
from riskcube.store.publishing import check_replaceable
from riskcube.store.replacing import pass_on_permissions
from tasks.inputs import FilePath
from tasks.jobs.report import report
from tasks.jobs.run import run
from tasks.results import Output
from tasks.workers import cluster_for


def demo(
    out: FilePath = "demo",
    *,
    size: str = "small",
    seed: int = 1,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
) -> Output:
    """Write a simulated `out`/input, and its run and report at `out`/run."""
    if size not in SIZES:
        raise InputError(f"--size takes {' or '.join(SIZES)}, not {size!r}")
    root = Folder.at(out)
    if not root.is_local:
        raise InputError("the demo writes an input folder, so --out must be a local one")
    folder, run_folder = root / "input", root / "run"
    earlier = _earlier_input(folder)
    if not overwrite and (earlier or run_folder.children()):
        raise InputError(f"{root} already holds a demo; pass --overwrite to replace it")
    check_replaceable(run_folder, overwrite)  # before its input is touched
    with cluster_for(client, workers) as cluster:
        with root.attempt("write in"):
            root.path.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(dir=root.path, prefix=".input-") as scratch:
                write_input(Path(scratch), SIZES[size], seed)
                _replace_input(folder, Folder.at(scratch))
        output = run(
            folder.path,
            date=DATE,
            out=run_folder.path,
            overwrite=overwrite,
            client=cluster,
            workers=None if cluster else 0,
        )
    report(output)
    return output


def _earlier_input(folder: Folder) -> set[str]:
    """The files of an earlier demo. Real tables, or edits to the simulated ones, are refused."""
    if folder.path.is_file():
        raise InputError(f"{folder} is not the demo's; choose another --out")
    names = set(folder.names())
    ours = own_files(folder, names) | upgrading.demo_files(names)
    if names and not ours:
        raise InputError(f"{folder} is not the demo's; choose another --out")
    if names - ours:
        raise not_ours(folder, names - ours)
    return names


def _replace_input(folder: Folder, draft: Folder) -> None:
    earlier, names = _earlier_input(folder) - {NOTE}, draft.names()
    claim(folder, checksums(draft, names), vouched=earlier)
    pass_on_permissions(folder, draft, earlier.intersection(names))
    folder.remove(earlier)
    for name in names:
        shutil.move(draft.path / name, folder.path / name)
