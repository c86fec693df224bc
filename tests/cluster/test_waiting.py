"""Every wait ends, with a message that names what was waited for, and the finished work kept."""

import asyncio
import os
import signal
import socket
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import suppress

import dask.config
import pytest
from distributed import Client, Worker, get_worker
from distributed.core import Status

import cluster
import tasks
from riskcube.store.folder import Folder
from riskcube.store.publishing import destination
from tasks.graph import core
from tests.markets import TODAY, problems
from tests.processes import running, wait_until
from tests.support import riskcube

INTERRUPTED = "error: interrupted. The same command resumes from the work that was finished\n"
thaw = threading.Event()


def failure(function, *arguments, **keywords):
    """What it raises. In a thread, so that a hang fails the test and not the whole suite."""
    outcome = Future()

    def call():
        try:
            outcome.set_result(function(*arguments, **keywords))
        except Exception as error:
            outcome.set_result(error)

    threading.Thread(target=call, daemon=True).start()
    error = outcome.result(90)
    assert isinstance(error, cluster.ClusterError), repr(error)
    return str(error)


@pytest.fixture
def spare(tiny):
    """A cluster in this process that a test may spoil. `tiny` runs on it."""
    tiny.hold("S", 1)
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "memory_limit": None}
    addresses = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    thaw.clear()
    with Client(**options, **addresses, set_as_default=False) as tiny.client:
        yield tiny.client
        thaw.set()


def worker_of(client):
    return client.cluster.workers[0]


def test_a_paused_worker_is_named(spare, tiny, tmp_path):
    spare.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
    with dask.config.set({"riskcube.wait": 1}):
        said = failure(tiny.run)
    spare.run(lambda dask_worker: setattr(dask_worker, "status", Status.running))  # so it can close
    assert f"for {worker_of(spare).address}, which Dask has paused for want of memory" in said
    assert list(tmp_path.glob(".out-0.riskcube/stages/*/work"))


def test_our_own_workers_never_pause_and_are_given_up_after_a_minute():
    with cluster.connect(workers=1) as client:
        assert client.cluster.scheduler.worker_ttl == 60
        client.wait_for_workers(1, timeout=90)
        [pauses_at] = client.run(
            lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction
        ).values()
        assert pauses_at is False


def stuck(*_):
    thaw.wait(120)


def slow(*_):
    time.sleep(0.2)


def test_a_stuck_task_is_named_but_a_slow_job_is_left_alone(spare):
    graph = core.Graph()
    last = None
    for _ in range(15):
        last = graph.add(slow, last)
    with dask.config.set({"riskcube.stall": 2}):
        graph.run(spare, "", last)
        said = failure(graph.run, spare, "", graph.add(stuck))
    assert f"2 s (--stall) while waiting for stuck on {worker_of(spare).address}" in said


def test_a_worker_that_never_answers_the_check_is_named(spare, tiny, monkeypatch):
    monkeypatch.setattr("tasks.workers.warm_kernels", stuck)
    with dask.config.set({"riskcube.stall": 1}):
        assert f"waiting for the check of {worker_of(spare).address}" in failure(tiny.run)


@pytest.mark.parametrize("flaw", ["it cannot see", "it has numpy 1.0"])
def test_a_late_worker_is_checked_and_the_finished_blocks_are_kept(
    spare, tiny, tmp_path, monkeypatch, flaw
):
    def is_late():
        with suppress(ValueError):
            return get_worker().name == "late"

    async def change_workers():
        await worker_of(spare).close()
        addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        return await Worker(spare.scheduler.address, name="late", nthreads=1, **addresses)

    def compute_after_the_change(*arguments):
        compute(*arguments)  # so that there are receipts to lose
        late.append(spare.sync(change_workers))
        return compute(*arguments)

    read, compute, late = Folder.read, core.compute, []
    monkeypatch.setattr(core, "compute", compute_after_the_change)
    if flaw == "it cannot see":
        monkeypatch.setattr(Folder, "read", lambda *given: None if is_late() else read(*given))
    else:
        from riskcube import provenance

        ours = provenance.code()
        monkeypatch.setattr(
            provenance, "code", lambda: ours | {"numpy": "1.0"} if is_late() else ours
        )
    try:
        assert f"cannot take part:\n  {{}}: {flaw}" in failure(tiny.run).replace(
            late[0].address, "{}"
        )
    finally:
        spare.sync(late[0].close)
    assert list(tmp_path.glob(".out-0.riskcube/stages/*/work/receipts/*"))


def test_a_scheduler_that_freezes_ends_the_run(processes, job, tmp_path):
    processes.order("hold")
    scheduler, address = processes.scheduler()
    processes.worker(address)
    client = processes.start(*job, "--scheduler", address, "--wait", 15, cold=True)
    processes.wait_for_hold()
    scheduler.send_signal(signal.SIGSTOP)
    assert client.finish() == (
        1,
        f"error: the scheduler at tcp://{address} has not answered for 15 s (--wait); restart it\n",
    )
    assert list(tmp_path.glob(".run.riskcube/stages/*/work/receipts/*"))


def test_so_does_one_that_was_frozen_already(processes, job):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        status, said = processes.start(*job, "--scheduler", address, "--wait", 1).finish()
    assert status == 1
    assert said.startswith(f"error: no scheduler accepted us at tcp://{address} within 1 s")


def test_a_read_that_never_returns_ends_the_command(tmp_path):
    os.mkfifo(tmp_path / "manifest.json")  # as a mount does whose server has gone
    done = riskcube("verify", tmp_path, "--stall", 2)
    assert done.returncode == 1
    assert f"waited 2 s (--stall) to read manifest.json in {tmp_path}" in done.stderr


def test_a_busy_output_is_no_fault_of_the_input(tiny, tmp_path):
    with destination(tmp_path / "out", False):
        done = riskcube("mars", tiny.write(), "--out", tmp_path / "out", "--workers", 1)
    assert (done.returncode, done.stderr[:34]) == (1, "error: another riskcube process is")


def test_nor_is_damage_to_a_jobs_own_files(tiny, tmp_path, monkeypatch):
    def compute_without_parcels(*arguments):
        for parcel in tmp_path.glob(".out-0.riskcube/stages/*/work/parcels/*/value"):
            parcel.write_bytes(b"")
        return compute(*arguments)

    tiny.hold("S", 1)
    compute = core.compute
    monkeypatch.setattr(core, "compute", compute_without_parcels)
    with pytest.raises(tasks.StorageError, match="does not match its checksum"):
        tiny.run()


@pytest.mark.parametrize("module", ["typer", "numpy"])
def test_ctrl_c_during_an_import_is_one_line(processes, module):
    code = (
        "import os, sys\n"
        f"sys.addaudithook(lambda e, a: e == 'import' and a[0] == {module!r}"
        " and os.kill(os.getpid(), 2))\n"
        "from tasks.cli import main\nmain()"
    )
    assert processes.start(sys.executable, "-c", code, "verify", ".").finish() == (1, INTERRUPTED)


def test_ctrl_c_while_workers_start_is_one_line_too(processes, job):
    def importing():
        starting = [own for own in command.children() if "spawn_main" in " ".join(own.cmdline())]
        return starting and sum(starting[0].cpu_times()[:2]) > 0.1

    command = processes.start(*job, "--workers", 1)
    wait_until(importing)
    family = command.family()
    command.signal_all(signal.SIGINT)
    command.finish()
    wait_until(lambda: not running(family))
    assert command.finish() == (1, INTERRUPTED)


def test_an_asynchronous_client_is_refused_with_advice(client, tiny):
    async def attempt():
        address = client.scheduler.address
        async with Client(address, asynchronous=True, set_as_default=False) as own:
            return problems(tasks.run, tiny.write(), date=TODAY, out=tiny.out(), client=own)

    tiny.hold("S", 1)
    assert "without asynchronous=True" in asyncio.run(attempt())
