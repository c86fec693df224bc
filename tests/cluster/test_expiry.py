"""A certificate that is out of date is named, with its date and what to do."""

import shutil
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

import cluster
from cluster.certificates import make_certificates
from cluster.errors import UsageError
from tasks.server.listening import Listener
from tests.processes import Processes, wait_until

EXPIRED, EARLY = "expired on 2021-01-01 at 00:00 UTC", "is not yet valid (not until 2100-01-01 at"
YEARS = {EXPIRED: 2020, EARLY: 2100}


def redated(sound, folder, name, fault):
    """A copy of the certificates in which `name` is valid in another year only."""
    shutil.copytree(sound, folder)
    old = x509.load_pem_x509_certificate((folder / f"{name}.pem").read_bytes())
    start, end = (datetime(YEARS[fault] + n, 1, 1, tzinfo=UTC) for n in (0, 1))
    authority = serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None)
    new = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), 1, start, end, list(old.extensions)
    ).sign(authority, hashes.SHA256())
    (folder / f"{name}.pem").write_bytes(new.public_bytes(serialization.Encoding.PEM))
    return folder


def started(processes, tls):
    scheduler, address = processes.scheduler("--tls", tls)
    wait_until(lambda: "Scheduler at" in scheduler.log.read_text())
    return scheduler, address


def refusal(address, tls):
    with (
        pytest.raises(cluster.ClusterError) as caught,
        cluster.connect(scheduler=address, tls=tls, wait=2),
    ):
        pass
    assert not isinstance(caught.value, UsageError)  # so the exit status is 1
    return str(caught.value)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    make_certificates(folder := tmp_path_factory.mktemp("certs"), 1)
    return folder


@pytest.fixture(scope="module")
def address(sound, tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("scheduler"))
    try:
        yield started(processes, sound)[1]
    finally:
        processes.close()


@pytest.mark.parametrize(
    ("name", "fault"),
    [("client", EXPIRED), ("client", EARLY), ("ca", EXPIRED)],
    ids=["expired", "early", "authority"],
)
def test_a_client_is_told_which_certificate_is_out_of_date(sound, address, tmp_path, name, fault):
    tls = redated(sound, tmp_path / "certs", name, fault)
    said = refusal(address, tls)
    assert f"the certificate {tls}/{name}.pem {fault}" in said
    assert "`riskcube certs --out NEW`" in said
    assert "authority" not in said.replace(str(tls), "")


def test_so_is_a_worker(sound, address, processes, tmp_path):
    tls = redated(sound, tmp_path / "certs", "worker", EXPIRED)
    status, said = processes.worker(address, "--tls", tls, "--wait", 2).finish()
    assert status == 1
    assert f"the certificate {tls}/worker.pem {EXPIRED}" in said.splitlines()[-1]
    assert "Traceback" not in said


def test_a_schedulers_own_is_reported_at_both_ends(sound, processes, tmp_path):
    tls = redated(sound, tmp_path / "certs", "scheduler", EXPIRED)
    scheduler, address = started(processes, tls)
    assert f"its certificate (scheduler.pem on its machine) {EXPIRED}" in refusal(address, sound)
    scheduler.terminate()
    status, said = scheduler.finish()
    assert status == 0
    assert f"nobody can join this scheduler: the certificate {tls}/scheduler.pem {EXPIRED}" in said


def test_a_stranger_in_date_is_told_to_check_the_authority(sound, address, tmp_path):
    make_certificates(tls := tmp_path / "theirs", 1)
    lapsed = redated(sound, tmp_path / "old", "ca", EXPIRED) / "ca.pem"
    (tls / "ca.pem").write_text(lapsed.read_text() + (tls / "ca.pem").read_text())
    assert "the same certificate authority" in refusal(address, tls)


@pytest.mark.parametrize("fault", YEARS, ids=["expired", "early"])
def test_the_simulator_warns_of_its_own(sound, tmp_path, monkeypatch, fault):
    tls, warnings = redated(sound, tmp_path / "certs", "scheduler", fault), []
    monkeypatch.setattr(
        "logging.Logger.warning", lambda _, text, *values: warnings.append(text % values)
    )
    for folder in (sound, tls):
        pair = (folder / "scheduler.pem", folder / "scheduler.key")
        with Listener("127.0.0.1", 0, *pair, insecure=False, has_tokens=False):
            pass
    [warning] = warnings
    assert f"the certificate {tls}/scheduler.pem {fault}" in warning
