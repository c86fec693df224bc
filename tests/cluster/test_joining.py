"""Who may join a cluster, and what is said when it is unfit."""

import json
import socket
import ssl
import stat

import pytest

import cluster
import tasks
from cluster.certificates import make_certificates
from cluster.errors import UsageError
from cluster.serving import guard
from riskcube.store.folder import Folder
from riskcube.store.history import open_version
from tasks.admission import Admission
from tests.processes import free_port, wait_until


@pytest.mark.parametrize("host", ["0.0.0.0", "", "::", "192.0.2.1", "auto", "some-name"])
def test_listening_beyond_loopback_needs_tls_or_consent(host, tmp_path):
    with pytest.raises(UsageError, match="--tls"):
        guard(host, None, insecure=False)
    guard(host, tmp_path, insecure=False)
    guard(host, None, insecure=True)


def test_keys_are_private_and_never_replaced(tmp_path):
    make_certificates(tmp_path, 1)
    assert [stat.S_IMODE(key.stat().st_mode) for key in tmp_path.glob("*.key")] == [0o600] * 4
    with pytest.raises(UsageError, match="already holds"):
        make_certificates(tmp_path, 1)


def test_a_peer_without_our_authoritys_certificate_is_refused(processes, tmp_path):
    for name in ("ours", "theirs"):
        make_certificates(tmp_path / name, 1)
    scheduler, address = processes.scheduler("--tls", tmp_path / "ours", "--log-format", "json")
    with cluster.connect(scheduler=address, tls=tmp_path / "ours") as client:
        assert client.nthreads() == {}

    def greeting(certificates):
        """What the scheduler says first to a peer that trusts it, and shows these certificates."""
        context = ssl.create_default_context(cafile=tmp_path / "ours/ca.pem")
        context.check_hostname = False
        if certificates:
            context.load_cert_chain(certificates / "client.pem", certificates / "client.key")
        try:
            with (
                socket.create_connection(("127.0.0.1", int(address.split(":")[1])), 10) as plain,
                context.wrap_socket(plain) as peer,
            ):
                return peer.recv(16)
        except (ssl.SSLError, ConnectionError):
            return b""

    for _ in range(3):  # as a probe of the port does
        socket.create_connection(("127.0.0.1", int(address.split(":")[1])), 10).close()
    assert greeting(tmp_path / "ours")
    assert not greeting(tmp_path / "theirs")
    assert not greeting(None)
    wait_until(lambda: "PEER_DID_NOT_RETURN" in scheduler.log.read_text())
    scheduler.terminate()
    status, said = scheduler.finish()
    assert status == 0
    complaints = [line for line in said.splitlines() if "TLS handshake failed" in line]
    assert len(complaints) == 2, said  # of the two strangers, and of no probe
    assert all("message" in json.loads(line) for line in said.splitlines())


def test_an_unreachable_scheduler_ends_after_the_stated_wait(processes, job):
    address = f"127.0.0.1:{free_port()}"
    status, said = processes.start(*job, "--scheduler", address, "--wait", 1).finish()
    assert status == 1
    assert said.startswith(f"error: no scheduler accepted us at tcp://{address} within 1 s")


def test_no_workers_and_then_a_worker_of_another_version(processes, job, tmp_path):
    scheduler, address = processes.scheduler()
    wait_until(lambda: "Scheduler at" in scheduler.log.read_text())
    status, said = processes.start(*job, "--scheduler", address, "--wait", 2).finish()
    assert (status, said[:55]) == (1, "error: the scheduler has had no workers for 2 s (--wait")
    (tmp_path / "older.py").write_text("import riskcube\nriskcube.__version__ = '0.0.1'\n")
    processes.worker(
        address, DASK_DISTRIBUTED__WORKER__PRELOAD=json.dumps([str(tmp_path / "older.py")])
    )
    status, said = processes.start(*job, "--scheduler", address).finish()
    assert status == 1
    assert "cannot take part:\n  tcp://127.0.0.1:" in said
    assert "it has riskcube 0.0.1" in said


def test_a_worker_that_has_lost_the_store_or_the_output_says_so(tiny, tmp_path):
    tasks.ingest(tiny.write(), store=tmp_path / "store")
    history, work = open_version(tmp_path / "store")[0], Folder.at(tmp_path / "work")
    admission = Admission.of(work, history)
    assert admission.fault() is None
    (tmp_path / "store").rename(tmp_path / "unmounted")
    assert "cannot use the storage" in admission.fault()
    work.clear()
    assert "cannot see" in admission.fault()
