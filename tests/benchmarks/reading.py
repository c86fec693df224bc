"""The memory that reading market history from files takes."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pyarrow.compute as pc
import pyarrow.parquet

from riskcube.demo.sizes import DATE
from riskcube.findings import Findings
from riskcube.inputs.folder import read_reference
from riskcube.inputs.reading import Reader
from riskcube.store.folder import Folder
from tasks.graph.history import history_from_files
from tasks.workers import check_cluster, cluster_for
from tests.benchmarks.harness import WORK, Result, workload
from tests.support import COMMAND, ROOT


def peak(*words):
    """The most gigabytes that a command's processes hold together, and its seconds."""
    started, most = time.time(), 0
    process = psutil.Popen(words, stdout=subprocess.DEVNULL, cwd=ROOT)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            most = max(most, sum(member.memory_info().rss for member in family))
        time.sleep(0.05)
    assert process.returncode == 0
    return most / 1e9, time.time() - started


def shortened(folder, target):
    """The same input with the last third of its history."""
    target.mkdir()
    for path in folder.iterdir():
        if path.suffix == ".parquet":
            since = pc.field("date") > (DATE - 980).item()
            table = pyarrow.parquet.read_table(path, filters=since)
            pyarrow.parquet.write_table(table, target / path.name, row_group_size=100_000)
        else:
            os.symlink(path.resolve(), target / path.name)
    return target


def read_as_a_run_does(folder, scratch):
    work = Folder.at(scratch)
    with cluster_for(None, 2) as client:
        check_cluster(client, work)
        reader = Reader(Path(folder), None, Findings())
        history_from_files(reader, read_reference(reader), DATE, work / "history", work, client)
    reader.findings.raise_problems()


def measure(folder=None):
    folder = folder or workload() / "input"
    quotes = pyarrow.parquet.read_metadata(folder / "option_quotes.parquet").num_rows
    with TemporaryDirectory(dir=WORK) as scratch:
        third = shortened(folder, Path(scratch, "third"))
        commands = {
            "`ingest`, pivot returns included": lambda own, out: (
                COMMAND,
                "ingest",
                own,
                "--store",
                out,
            ),
            "`run`, on two workers": lambda own, out: (sys.executable, "-m", __name__, own, out),
        }
        for number, (name, words) in enumerate(commands.items()):
            (short, _), (whole, seconds) = (
                peak(*words(own, f"{scratch}/{number}-{own.name}")) for own in (third, folder)
            )
            note = f"{quotes / 1e6:.0f} million quotes in {seconds:.0f} s"
            yield Result(
                f"Reading history in {name}: memory", [whole], "GB", at_most=2.5, note=note
            )
            note = f"{short:.2f} GB to {whole:.2f} GB"
            yield Result(
                "The same, against a third of it", [whole / short], at_most=1.25, note=note
            )


if __name__ == "__main__":
    read_as_a_run_does(*sys.argv[1:])
