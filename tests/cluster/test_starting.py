"""A worker may take long to start, and its exit status tells a supervisor whether to restart it."""

import os
import signal
import time

import dask.config
import psutil
import pytest

import cluster
from cluster.running import check_workers
from cluster.waiting import in_background
from tests.processes import free_port, running, wait_until

LOST = "error: the connection to the scheduler was lost; start this worker again once tcp://"
STUCK = "s (--stall) for a worker to start on this machine"


def errors(process):
    """Its exit status, and the lines in which it complains."""
    status, said = process.finish()
    assert "Traceback" not in said
    return status, [line for line in said.splitlines() if line.startswith("error")]


def has_joined(worker):
    return "Registered to" in worker.log.read_text()


def listening_scheduler(processes):
    scheduler, address = processes.scheduler()
    wait_until(lambda: "Scheduler at" in scheduler.log.read_text())
    return address


def test_local_workers_that_are_starting_or_restarting_are_waited_for(processes, monkeypatch):
    def outlast_the_wait():
        checked = in_background(lambda: check_workers(client, lambda: None))
        pid = processes.wait_for_hold()
        time.sleep(2)
        processes.release()
        checked.result(120)
        assert list(client.run(os.getpid).values()) == [pid]
        return pid

    monkeypatch.setenv("HOOKS", str(processes.hooks))
    processes.order("hold-starting")
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}),
        cluster.connect(workers=1, wait=1, preload=["tests.cluster.hooks"]) as client,
    ):
        first = outlast_the_wait()
        wait_until(lambda: client.cluster.workers)  # or its nanny would see a failed start
        processes.order("hold-starting")
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: not client.nthreads())
        assert outlast_the_wait() != first


def test_a_local_worker_that_never_starts_is_ended_by_stall(processes, monkeypatch):
    monkeypatch.setenv("HOOKS", str(processes.hooks))
    processes.order("hold-starting")
    try:
        with cluster.connect(workers=1, wait=1, stall=2, preload=["tests.cluster.hooks"]) as client:
            worker = psutil.Process(processes.wait_for_hold())
            with pytest.raises(cluster.ClusterError) as caught:
                check_workers(client, lambda: None)
        assert f"waited 2 {STUCK}" in str(caught.value)
        assert not running([worker])
    finally:
        processes.release()


def test_a_local_worker_that_cannot_start_is_blamed_on_this_machine(processes, job):
    processes.order("die-starting")
    status, [line] = errors(processes.start(*job, "--workers", 1, "--wait", 10))
    assert status == 1
    assert line.startswith("error: a worker could not start on this machine")
    assert "riskcube worker" not in line


def test_a_worker_may_take_longer_to_start_than_it_waits_for_its_scheduler(processes):
    address = listening_scheduler(processes)
    processes.order("hold-starting")
    worker = processes.worker(address, "--wait", 3)
    wait_until(lambda: (processes.hooks / "held").exists() or not running([worker]))
    time.sleep(3)
    assert running([worker]), worker.log.read_text()
    processes.release()
    wait_until(lambda: has_joined(worker))
    worker.terminate()
    assert errors(worker) == (0, [])


def test_a_worker_that_never_starts_ends_by_stall(processes):
    processes.order("hold-starting")
    status, [line] = errors(processes.worker(listening_scheduler(processes), "--stall", 2))
    assert status == 1
    assert f"waited 2 {STUCK}" in line


def test_ctrl_c_ends_a_starting_worker_quietly(processes):
    processes.order("hold-starting")
    worker = processes.worker(processes.scheduler()[1])
    processes.wait_for_hold()
    family = worker.family()
    worker.signal_all(signal.SIGINT)
    assert errors(worker) == (0, [])
    wait_until(lambda: not running(family))


def test_a_worker_without_a_scheduler_says_so(processes):
    address = f"127.0.0.1:{free_port()}"
    status, [line] = errors(processes.worker(address, "--wait", 1))
    assert status == 1
    assert line.startswith(f"error: no scheduler accepted us at tcp://{address} within 1 s")


def test_a_worker_fails_when_its_scheduler_is_killed(processes):
    scheduler, address = processes.scheduler()
    worker = processes.worker(address)
    wait_until(lambda: has_joined(worker))
    scheduler.kill()
    assert errors(worker) == (1, [f"{LOST}{address} answers"])


def test_a_worker_that_is_retired_or_shut_down_has_not_failed(processes):
    scheduler, address = processes.scheduler()
    workers = [processes.worker(address) for _ in range(2)]
    wait_until(lambda: all(map(has_joined, workers)))
    with cluster.connect(scheduler=address) as client:
        client.retire_workers([min(client.nthreads())])
    wait_until(lambda: len(running(workers)) == 1)
    scheduler.terminate()
    assert [errors(worker) for worker in workers] == [(0, [])] * 2
