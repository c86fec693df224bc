"""deploy/slurm.py, with stand-ins for Slurm's commands that run the real job script here."""

import os
import signal
import sys
from contextlib import suppress

import pytest

import tasks
from riskcube.demo.sizes import DATE
from tests.markets import TODAY
from tests.processes import wait_until
from tests.support import ROOT

# A job's id is that of its process group, and it has a file in queue/ until it is cancelled.
SBATCH = """
cp "$3" job.sh
if [ "$(ls queue | wc -l)" = "$LIMIT" ]; then echo 'job limit reached' >&2; exit 1; fi
if [ "$HELD" ]; then set -- sleep 600; else set -- bash job.sh; fi
"$@" >job.log 2>&1 &
touch queue/$$; sleep "${SLOW:-0}"; echo "$$;cluster"
"""
SCANCEL = 'for id; do kill -TERM "-$id"; rm "queue/$id"; done'


class Slurm:
    def __init__(self, processes):
        self.processes, self.root = processes, processes.root
        (self.root / "queue").mkdir()
        for name, script in {"sbatch": SBATCH, "scancel": SCANCEL}.items():
            (self.root / name).write_text(f"#!/bin/sh\n{script}\n")
            (self.root / name).chmod(0o755)

    def queued(self):
        return [int(job.name) for job in (self.root / "queue").iterdir()]

    def start(self, *words, **settings):
        script = [sys.executable, ROOT / "deploy/slurm.py", "--interface", "lo", "--cores", 1]
        path = f"{self.root}:{self.processes.environment['PATH']}"
        return self.processes.start(*script, *words, PATH=path, **settings)

    def finish(self, process):
        """However it ends, it leaves no job, no key and no traceback."""
        status, said = process.finish()
        assert "Traceback" not in said
        assert (self.queued(), list(self.root.rglob(".slurm-*"))) == ([], [])
        return status, said

    def run(self, *words, **settings):
        return self.finish(self.start(*words, **settings))


@pytest.fixture
def slurm(processes):
    own = Slurm(processes)
    yield own
    for job in own.queued():
        with suppress(ProcessLookupError):
            os.killpg(job, signal.SIGKILL)


def test_one_run(slurm, simulated, assert_identical, tmp_path):
    out = tmp_path / "with space/run"
    status, said = slurm.run(simulated, DATE, out, "--job=1")
    assert (status, f"Written to {out}" in said) == (0, True)
    assert "tls://127.0.0.1" in (tmp_path / "job.sh").read_text()
    assert_identical(out)


def test_a_partial_night_exits_with_3(slurm, tiny, tmp_path):
    tiny.hold("S", 10)
    tiny.hold("NOWHERE", 1, account="B")
    words = ["--end-of-day", tiny.write(), "data", "--partial", "--jobs", 1]
    status, said = slurm.run(*words, MARGIN_DATE=TODAY)
    assert (status, "1 account left unmargined: B" in said) == (3, True)
    run = tasks.open_output(tmp_path / "data/runs" / TODAY)
    assert run.table("portfolios")["stressed"].item() == pytest.approx(200)


def test_what_would_be_refused_is_never_queued(slurm, tiny, tmp_path):
    tiny.hold("NOWHERE", 1)
    status, said = slurm.run(tiny.write(), TODAY, "run")
    assert (status, "unknown instrument 'NOWHERE'" in said) == (2, True)
    status, said = slurm.run("input", TODAY, "input")
    assert (status, "which this job reads" in said) == (2, True)
    assert not (tmp_path / "job.sh").exists()


def test_sigterm_cancels_even_the_job_that_is_being_queued(slurm, tiny, tmp_path):
    tiny.hold("S", 1)
    process = slurm.start(tiny.write(), TODAY, "runs/day", HELD="1", SLOW="0.4")
    wait_until(lambda: len(slurm.queued()) == 2)
    process.signal_all(signal.SIGTERM)
    status, said = slurm.finish(process)
    assert (status, said.count("\n"), "interrupted" in said) == (1, 1, True)
    assert list((tmp_path / "runs").iterdir()) == []


def test_a_job_that_slurm_refuses_cancels_the_others(slurm, tiny):
    tiny.hold("S", 1)
    outcome = slurm.run(tiny.write(), TODAY, "run", HELD="1", LIMIT="1")
    assert outcome == (1, "error: sbatch failed: job limit reached\n")
