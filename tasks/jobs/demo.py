"""Simulating an input folder, margining it, and reporting on it."""

from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Client

from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from riskcube.findings import InputError
from riskcube.store.folder import Folder
from tasks.inputs import FilePath
from tasks.jobs.end_of_day import run
from tasks.jobs.report import report
from tasks.results import Output
from tasks.workers import cluster_for

_MARK = ".simulated"  # so that --overwrite never replaces a folder of real input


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
    folder = root / "input"
    if folder.path.exists() and not (folder.path / _MARK).exists():
        raise InputError(f"{folder} is not the demo's; choose another --out")
    if not overwrite and (folder.path.exists() or (root.path / "run").exists()):
        raise InputError(f"{root} already holds a demo; pass --overwrite to replace it")
    with cluster_for(client, workers) as cluster:
        with root.attempt("write in"):
            root.path.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(dir=root.path, prefix=".input-") as scratch:
                draft = Path(scratch) / "input"
                write_input(draft, SIZES[size], seed)
                (draft / _MARK).touch()
                folder.clear()
                draft.rename(folder.path)
        output = run(
            folder.path, date=DATE, out=root.path / "run", overwrite=overwrite, client=cluster
        )
    report(output)
    return output
