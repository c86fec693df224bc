"""Real processes, killed at known points."""

import os
import shutil
import signal
import subprocess

import psutil
import pytest

import tasks
from riskcube.demo.sizes import DATE
from tests.markets import problems
from tests.processes import free_port, running, wait_until


def test_one_worker_and_three_give_the_same_bits_though_two_die(processes, job, assert_identical):
    processes.order("die-revaluing")
    processes.order("die-aggregating")
    status, said = processes.start(*job, "--workers", 3).finish()
    assert status == 0
    assert "Traceback" not in said
    assert not list(processes.hooks.glob("die-*"))
    assert_identical()


def test_a_worker_joins_mid_run_on_a_plain_dask_cluster(processes, job, assert_identical):
    port, quiet = (
        free_port(),
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    worker = ["dask", "worker", f"127.0.0.1:{port}", "--nthreads", 1, *quiet]
    processes.order("hold")
    processes.start("dask", "scheduler", "--port", port, *quiet)
    processes.start(*worker)
    client = processes.start(*job, "--scheduler", f"127.0.0.1:{port}")
    first = processes.wait_for_hold()
    processes.start(*worker)
    wait_until(lambda: set(processes.revaluations()) - {first})
    processes.release()
    assert client.finish()[0] == 0
    assert_identical()


@pytest.fixture
def previous(tiny, tmp_path):
    """An earlier, different run, in the place that `job` writes to."""
    tiny.hold("S", 1)
    manifest = tasks.open_output(shutil.move(tiny.run(), tmp_path / "run")).manifest

    def assert_intact():
        assert tasks.open_output(tmp_path / "run").manifest == manifest
        assert tasks.verify(tmp_path / "run")

    return assert_intact


def price_blocks(run):
    """In so small a run, each chunk of each section is a task."""
    return len(list(run.glob("cubes.zarr/**/scenario_price/c.*")))


def test_a_killed_client_publishes_nothing_and_resumes(
    processes, job, previous, assert_identical, simulated, client, tmp_path
):
    words = [*job, "--workers", 1, "--overwrite"]
    processes.order("hold")
    first = processes.start(*words)
    processes.wait_for_hold()
    family = first.family()
    assert first.listening() == {"127.0.0.1"}
    rival = problems(
        tasks.run, simulated, date=DATE, out=tmp_path / "run", overwrite=True, client=client
    )
    assert "another riskcube process is writing" in rival
    first.kill()
    wait_until(lambda: not running(family))
    previous()
    assert processes.start(*words).finish()[0] == 0
    assert_identical()
    assert len(processes.revaluations()) == price_blocks(tmp_path / "run") > 1  # none twice
    assert not list(tmp_path.glob(".run*"))


def test_a_killed_scheduler_is_a_clear_error_and_the_run_resumes(
    processes, job, previous, assert_identical, tmp_path
):
    processes.order("hold")
    scheduler, address = processes.scheduler()
    worker = processes.worker(address)
    client = processes.start(*job, "--scheduler", address, "--overwrite", "--wait", 30)
    held = processes.wait_for_hold()
    assert scheduler.listening() == worker.listening() == {"127.0.0.1"}
    scheduler.kill()
    status, said = client.finish()
    assert (status, said) == (1, "error: the connection to the scheduler was lost\n")
    previous()
    worker.signal_all(signal.SIGKILL)
    assert processes.start(*job, "--workers", 1, "--overwrite").finish()[0] == 0
    assert_identical()
    assert processes.revaluations().count(held) == 1
    assert len(processes.revaluations()) == price_blocks(tmp_path / "run") > 1


def test_ctrl_c_leaves_no_process_and_changed_input_starts_afresh(
    processes, editable, client, tmp_path
):
    processes.order("hold")
    command = processes.start(
        "riskcube", "run", editable, "--date", DATE, "--out", tmp_path / "run", "--workers", 1
    )
    processes.wait_for_hold()
    family = command.family()
    command.signal_all(signal.SIGINT)
    status, said = command.finish()
    assert (status, said.splitlines()) == (
        1,
        ["error: interrupted. The same command resumes from the work that was finished"],
    )
    wait_until(lambda: not running(family), 10)
    assert not (tmp_path / "run").exists()

    model = editable / "model.toml"
    model.write_text(model.read_text().replace("smoothing = 0.98", "smoothing = 0.9"))
    resumed, fresh = (
        tasks.run(editable, date=DATE, out=tmp_path / name, client=client)
        for name in ("run", "fresh")
    )
    assert resumed.manifest["outputs"] == fresh.manifest["outputs"]


def test_a_full_disk_is_a_clear_error_and_loses_nothing(
    processes, job, previous, simulated_run, tmp_path
):
    if (
        not shutil.which("unshare")
        or subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode
    ):
        pytest.skip("a small file system needs a mount namespace, which is not allowed here")
    (tmp_path / "small").mkdir()
    history = subprocess.run(
        ["du", "-sk", f"{simulated_run.location}/history"], capture_output=True, text=True
    )
    room = int(history.stdout.split()[0]) + 1000  # so that it is the workers who run out
    script = f"""mount -t tmpfs -o size={room}k tmpfs small && cp -r run small/run || exit 9
        "$@" --out small/run --overwrite --workers 1; echo status $?; riskcube verify small/run"""
    status, said = processes.start(
        "unshare", "--mount", "sh", "-c", script, "sh", *job[:-2]
    ).finish()
    assert status == 0
    assert "No space left on device\nstatus 1\nAll " in said
    assert "Traceback" not in said


def test_an_unwritable_output_is_a_clear_error(processes, job, tmp_path):
    (tmp_path / "file").touch()
    status, said = processes.start(*job[:-1], tmp_path / "file/run", "--workers", 1).finish()
    assert status == 1
    assert said.startswith("error: cannot write in")


@pytest.fixture
def hosts():
    """Four network namespaces, joined by a bridge in a fifth. Nothing routes out of them."""
    names = {
        role: f"riskcube-{os.getpid()}-{role}"
        for role in ("switch", "scheduler", "one", "two", "client")
    }

    def ip(*words):
        subprocess.run(["ip", *words], check=True, capture_output=True)

    try:
        ip("netns", "add", names["switch"])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("making network namespaces needs iproute2 and root")
    try:
        ip("-n", names["switch"], "link", "add", "lan", "up", "type", "bridge")
        for number, (role, name) in enumerate(list(names.items())[1:], 1):
            ip("netns", "add", name)
            ip(
                "-n",
                names["switch"],
                "link",
                "add",
                role,
                "type",
                "veth",
                "peer",
                "name",
                "eth0",
                "netns",
                name,
            )
            ip("-n", names["switch"], "link", "set", role, "master", "lan", "up")
            ip("-n", name, "address", "add", f"10.77.0.{number}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", name, "link", "set", device, "up")
        yield names
    finally:
        for name in names.values():
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def test_several_hosts_over_tls_with_one_link_cut(hosts, processes, job, assert_identical):
    def on(role, *words):
        return processes.start(*words, "--tls", "certs", namespace=hosts[role])

    assert processes.start("riskcube", "certs").finish()[0] == 0
    processes.order("hold")
    on("scheduler", "riskcube", "scheduler", "--host", "10.77.0.1", "--worker-timeout", 8)
    workers = {
        role: on(role, "riskcube", "worker", "10.77.0.1:8786", "--host", "auto", "--workers", 1)
        for role in ("one", "two")
    }
    wait_until(
        lambda: all("Registered to" in worker.log.read_text() for worker in workers.values())
    )
    client = on("client", *job, "--scheduler", "10.77.0.1:8786")
    held = psutil.Process(processes.wait_for_hold())
    [victim] = [role for role, worker in workers.items() if held in worker.family()]
    subprocess.run(["ip", "-n", hosts["switch"], "link", "set", victim, "down"], check=True)
    processes.release()  # it goes on writing its block, unheard
    assert client.finish()[0] == 0
    assert_identical()
