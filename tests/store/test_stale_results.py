"""Compiled kernels and finished blocks are reused only by the code that made them."""

import errno
import fcntl
import importlib
import os
import sys

import numba
import pytest

import riskcube.jit
from riskcube.findings import Findings
from riskcube.store.folder import Folder
from riskcube.store.publishing import destination
from tasks.graph.core import Receipt

ROUTINE = """from riskcube.jit import routine
@routine
def spread(price):
    return price + {}
"""
KERNEL = """from riskcube.jit import kernel
from trial_constants import SIZE
from trial_routine import spread
@kernel
def value(price):
    return spread(price) * SIZE
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes a kernel that draws on two other files, and imports it as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "trial_kernel.py").write_text(KERNEL)

    def forget():
        for name in ("trial_kernel", "trial_routine", "trial_constants"):
            sys.modules.pop(name, None)

    def installed(spread=1, size=10):
        (tmp_path / "trial_routine.py").write_text(ROUTINE.format(spread))
        (tmp_path / "trial_constants.py").write_text(f"SIZE = {size}")
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("trial_kernel").value

    yield installed
    forget()


def outcome(kernel):
    return kernel(100), "loaded" if kernel.stats.cache_hits else "compiled"


def test_a_kernel_is_compiled_again_when_anything_it_draws_on_changes(install, monkeypatch):
    assert outcome(install()) == (1010, "compiled")
    assert outcome(install()) == (1010, "loaded")
    assert outcome(install(spread=2)) == (1020, "compiled")
    assert outcome(install(spread=2, size=20)) == (2040, "compiled")
    monkeypatch.setattr("llvmlite.__version__", "99.0")
    assert outcome(install(spread=2, size=20)) == (2040, "compiled")


def test_a_process_that_outlives_an_upgrade_does_not_pass_its_code_on(install):
    before, after = install(), install(spread=2)
    assert (before(100), after(100)) == (1010, 1020)


def test_a_damaged_cache_costs_one_compilation(install, tmp_path):
    install()(100)
    for harm in (lambda data: data[:40], lambda data: data[:-99] + bytes(99)):
        for path in tmp_path.glob("cache/*/*.nb?"):
            path.write_bytes(harm(path.read_bytes()))
        assert outcome(install()) == (1010, "compiled")
    assert outcome(install()) == (1010, "loaded")


def test_a_full_cache_costs_a_compilation(install, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    kernel = install()
    monkeypatch.setattr(os, "replace", full)
    assert outcome(kernel) == (1010, "compiled")


def test_a_process_frozen_while_compiling_holds_nobody_up(install, tmp_path, monkeypatch):
    monkeypatch.setattr("riskcube.kernel_cache.TURN_SECONDS", 0.1)
    install()(100)
    [path] = tmp_path.glob("cache/*/*.lock")
    with path.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert outcome(install()) == (1010, "loaded")


def stage_name(out):
    with destination(out, False) as place:
        return place.stage("0" * 64).root


@pytest.mark.parametrize("library", ["numpy", "scipy", "pandas", "numba", "llvmlite", "holidays"])
def test_blocks_made_with_another_library_are_not_resumed(tmp_path, monkeypatch, library):
    stage_name(tmp_path / "run").write("work/receipt", b"")
    assert stage_name(tmp_path / "run").read("work/receipt") == b""
    (upgrade := tmp_path / f"packages/{library}-99.0.dist-info").mkdir(parents=True)
    (upgrade / "METADATA").write_text(f"Name: {library}\nVersion: 99.0\n")
    monkeypatch.syspath_prepend(upgrade.parent)
    assert stage_name(tmp_path / "run").read("work/receipt") is None


def test_nor_are_those_made_by_other_source_of_the_same_release(tmp_path, monkeypatch):
    stage = stage_name(tmp_path / "run")
    monkeypatch.setattr(riskcube.provenance, "SOURCE", "another")
    assert stage_name(tmp_path / "run") != stage


def test_a_damaged_receipt_is_not_believed(tmp_path):
    from tasks.graph.resuming import resumable

    folder, computed = Folder.at(tmp_path), []

    def compute():
        findings = Findings()
        findings.warn("stale_close", "S", "{} is stale")
        computed.append(Receipt(folder.write("block", b"prices"), findings))
        return computed[-1]

    for _ in range(2):
        assert [resumable(folder, folder, "block", compute)] == computed
    receipt = tmp_path / "receipts/block.json"
    receipt.write_text(receipt.read_text().replace('"S"', '"T"'))
    assert resumable(folder, folder, "block", compute).findings.warnings == ["S is stale"]
