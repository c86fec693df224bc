"""One member learns nothing of another, and nobody gets in without a token."""

import json
import logging
import stat
from pathlib import Path

import pytest

import tasks
from tasks.server.tokens import Tokens
from tests.markets import problems
from tests.server.members import (
    Site,
    bond_trade,
    csv,
    rival_buys_everything,
    trade,
    untidy_house,
)

MINE = {"json": {"trades": [trade("NOPE", account="A0001")]}}


def routes(site):
    """Every one that the server has, so that a new one cannot be forgotten."""
    for path, methods in site.answer(None, "/openapi.json")["paths"].items():
        if path != "/healthz":
            yield path.replace("{account}", "A0001"), MINE if "post" in methods else {}


def test_every_route_refuses_no_token_a_wrong_one_and_a_revoked_one(site, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("riskcube"), "handlers", [caplog.handler])
    caplog.set_level(logging.INFO, "riskcube")
    revoked = tasks.token(member="M09", tokens=site.file)
    assert site.answer(revoked, "accounts")["margins"] == []
    tasks.token(member="M09", tokens=site.file, revoke=True)
    valid, hashed = site.tokens["M01"], json.loads(site.file.read_text().splitlines()[0])["sha256"]
    every = list(routes(site))
    assert len(every) == 8
    for route, options in every:
        for token in (None, "wrong", valid[:-1], hashed, revoked):
            response = site.ask(token, route, params={"token": valid}, **options)
            assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert site.ask("M01", f"accounts/{valid}/explain").status_code == 404
    assert "M01 " in caplog.text
    assert valid[:-1] not in caplog.text + site.file.read_text()


def test_anothers_account_is_answered_as_one_that_does_not_exist(site):
    def answers(account):
        rows = [trade("NOPE", account="A0002"), trade("NOPE", account=account)]
        for route, options in (
            (f"accounts/{account}/explain", {}),
            (f"accounts/{account}/scenarios", {}),
            ("whatif", {"json": {"trades": rows}}),
            ("whatif", {"json": {"bond_trades": [bond_trade(account=account)]}}),
            ("whatif", csv(f"account,instrument,long,short\n{account},NOPE,x,0\n")),
            (f"whatif?account={account}", csv("instrument,long,short\nNOPE,1,0\n")),
        ):
            response = site.ask("M02", route, **options)
            yield response.status_code, dict(response.headers), response.text

    blank = next(iter(site.runs.current.blank_accounts.values()))
    theirs = list(answers("A0001"))
    assert theirs == list(answers("A9999")) == list(answers(blank))
    assert {status for status, _, _ in theirs} == {404}


def test_no_answer_and_no_risk_file_depends_on_what_others_hold(tiny, tmp_path):
    untidy_house(tiny)
    quiet = tiny.run()
    rival_buys_everything(tiny)
    busy = tiny.run()
    assert len(busy.table("checks")) > len(quiet.table("checks")) + 8

    names = ["FLAT", "YOUNG", "STALE", "DOLLAR", "CHARGED", "CALL", "F"]
    bodies = [
        {"trades": [trade(), trade("LAPSED", status="exercised"), *map(trade, names)]},
        {"trades": [trade(market="SECRET")]},
        {"trades": [trade("BARE")]},
        {"bond_trades": [bond_trade(trade="T2"), bond_trade("OTHER", trade="REPO")]},
    ]
    questions = [(route, {}) for route in ("run", "accounts", "instruments")]
    questions += [(f"accounts/A/{route}", {}) for route in ("explain", "scenarios")]
    questions += [("whatif?detail=true", {"json": body}) for body in bodies]
    questions += [("estimate?currency=USD&detail=true", {"json": bodies[0]})]
    seen, exported = [], []
    for number, run in enumerate((quiet, busy)):
        site = Site(run, tmp_path / f"tokens-{number}")
        seen.append([site.ask("M", route, **options).json() for route, options in questions])
        exported.append(tasks.export(run, out=tmp_path / f"files-{number}"))
    assert seen[0] == seen[1]
    assert sum("problems" in answer for answer in seen[0]) == 1
    assert {"flat_closes", "stale_close", "override"} <= {c["check"] for c in seen[0][5]["checks"]}
    manifests = [{**files.manifest, "created": ""} for files in exported]
    assert manifests[0] == manifests[1]  # which hold the checksum of every file
    written = b"".join(p.read_bytes() for p in Path(exported[1]).rglob("*") if p.is_file())
    assert "RIVAL" not in str(seen)
    assert b"RIVAL" not in written


def test_without_tokens_only_loopback_names_are_answered(site):
    anyone = Site(site.runs)
    assert len(anyone.answer(None, "accounts")["accounts"]) == 8
    for host, status in (
        ("127.0.0.1:8000", 200),
        ("[::1]:8000", 200),
        ("rebound.example", 400),
        ("localhost.example", 400),
        ("[", 400),
    ):
        assert anyone.ask(None, "accounts", headers={"Host": host}).status_code == status


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"host": "0.0.0.0", "insecure": True}, "pass --tokens"),
        ({"host": "", "insecure": True}, "pass --tokens"),
        ({"host": "0.0.0.0", "tokens": True}, "pass --tls-cert"),
        ({"tls_cert": "cert.pem"}, "give both"),
        ({"tls_cert": "absent.pem", "tls_key": "absent.key"}, "cannot use absent.pem"),
        ({"port": 0}, "is no sound run"),
    ],
)
def test_an_unsafe_or_useless_server_does_not_start(site, tmp_path, options, message):
    options = options | ({"tokens": site.file} if "tokens" in options else {})
    assert message in problems(tasks.serve, tmp_path, **options)


def test_tokens_are_printed_once_and_kept_as_hashes(command, capsys, tmp_path):
    file = tmp_path / "tokens"
    for member in ("M", "M", "N"):
        assert command("token", "--member", member, "--tokens", file) == 0
    printed = capsys.readouterr().out.splitlines()
    assert len(set(printed)) == 3
    assert not any(token in file.read_text() for token in printed)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600

    tokens = Tokens(file)
    assert list(map(tokens.member, printed)) == ["M", "M", "N"]
    assert command("token", "--member", "M", "--tokens", file, "--revoke") == 0
    assert list(map(tokens.member, printed)) == [None, None, "N"]
    assert "has no token" in problems(tasks.token, member="M", tokens=file, revoke=True)
    assert "--member takes" in problems(tasks.token, member="", tokens=file)
    file.write_text(foreign := file.read_text() + "my notes\n")
    assert tokens.member(printed[2]) is None
    assert "row 2: was not written by" in problems(tasks.token, member="M", tokens=file)
    assert file.read_text() == foreign
