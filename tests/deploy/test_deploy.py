"""The deployment files fit their schemas, and their commands work as local processes.

Only paths and addresses are changed: everything listens on loopback here.
"""

import importlib.util
import json
import os
import re
import subprocess
import tomllib
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import jsonschema
import pytest
import yaml
from dockerfile_parse import DockerfileParser
from packaging.requirements import Requirement

import riskcube
import tasks
from cluster.certificates import ROLES, make_certificates
from tests.markets import TODAY, YESTERDAY
from tests.processes import free_port, wait_until
from tests.support import ROOT

DEPLOY = ROOT / "deploy"


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def shipped(package, name):
    return (Path(importlib.util.find_spec(package).origin).parent / name).read_text()


def pod(resource):
    spec = resource["spec"]
    return spec.get("jobTemplate", resource)["spec"]["template"]["spec"]


SERVICES = documents("compose.yaml")[0]["services"]
SCHEDULER, SERVICE, WORKER = documents("kubernetes/cluster.yaml")
[NIGHT], [PRUNE] = documents("kubernetes/end-of-day.yaml"), documents("kubernetes/prune.yaml")


def test_compose_fits_its_schema():
    schema = json.loads(shipped("check_jsonschema", "builtin_schemas/vendor/compose-spec.json"))
    assert list(jsonschema.Draft7Validator(schema).iter_errors(documents("compose.yaml")[0])) == []


def test_the_kubernetes_manifests_fit_their_schemas(processes):
    files = sorted((DEPLOY / "kubernetes").rglob("*.yaml"))
    status, said = processes.start("kubernetes-validate", "--strict", "-k", "1.33", *files).finish()
    assert (status, said.count("passed for resource")) == (0, 10)


def test_applying_a_new_image_replaces_the_whole_cluster():
    for resource in (SCHEDULER, WORKER):
        spec = resource["spec"]
        assert (resource["kind"], spec["strategy"]) == ("Deployment", {"type": "Recreate"})
        assert spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"]
    assert SERVICE["spec"]["selector"] == SCHEDULER["spec"]["selector"]["matchLabels"]
    assert SERVICE["spec"]["selector"] != WORKER["spec"]["selector"]["matchLabels"]
    [port] = SERVICE["spec"]["ports"]
    assert port["port"] == scheduler_port(port["targetPort"])
    for resource in (WORKER, NIGHT):
        address = f"{SERVICE['metadata']['name']}:{port['port']}"
        assert address in pod(resource)["containers"][0]["command"]


def test_a_data_volume_that_cannot_be_written_stops_a_pod_with_the_remedy(tmp_path):
    [check] = pod(NIGHT)["initContainers"]
    assert pod(WORKER)["initContainers"] == [check]
    words = [word.replace("-w /data", "-w .") for word in check["command"]]
    user = 10001 if os.getuid() == 0 else None  # root may write anywhere
    for mode, status in ((0o777, 0), (0o555, 2)):
        tmp_path.chmod(mode)
        done = subprocess.run(words, cwd=tmp_path, user=user, capture_output=True, text=True)
        assert done.returncode == status
    [remedy] = documents(f"kubernetes/{done.stderr.split()[-1]}")
    assert pod(remedy)["containers"][0]["command"] == ["chown", "10001:10001", "/data"]
    assert pod(remedy)["volumes"][0] in pod(WORKER)["volumes"]


def test_the_image_is_pinned_and_not_root(processes):
    image = DockerfileParser(str(DEPLOY / "Dockerfile"))
    steps = {
        name: [s["value"] for s in image.structure if s["instruction"] == name]
        for name in ("COPY", "USER")
    }
    assert re.fullmatch(r"python:3\.\d+\.\d+-slim-\w+", image.baseimage)
    assert steps["USER"] == ["10001"]
    assert all((ROOT / source).exists() for step in steps["COPY"] for source in step.split()[:-1])
    assert processes.start(*json.loads(image.cmd)).finish()[0] == 0
    pins = [
        line
        for line in (DEPLOY / "constraints.txt").read_text().splitlines()
        if not line.startswith("#")
    ]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", pin) for pin in pins)
    tags = {
        tag
        for path in DEPLOY.rglob("*.yaml")
        for tag in re.findall(r"image: (\S+)", path.read_text())
    }
    assert tags == {f"riskcube:{riskcube.__version__}"}


def mounts(service):
    """The source of each path in the container."""
    found = (re.fullmatch(r"(.+):(/[^:]+)(:ro)?", each) for each in SERVICES[service]["volumes"])
    return {each[2]: each[1] for each in found}


def composed(service, root):
    """A service's command, with a folder under `root` for each volume."""
    words = [word.replace("$$", "$") for word in SERVICES[service]["command"]]
    for path, source in mounts(service).items():
        if not source.startswith("$"):
            (root / source).mkdir(exist_ok=True)
            words = [re.sub(rf"(?<!\S){path}\b", str(root / source), word) for word in words]
    return [word.replace("/roles/$role", f"{root}/$role-certs") for word in words]


def test_compose_gives_each_role_its_own_key_from_an_earlier_volume(processes, tmp_path):
    make_certificates(tmp_path / "certs", 1)
    assert processes.start(*composed("certs", tmp_path)).finish() == (0, "")
    assert not (tmp_path / "certs/ca.key").exists()
    image = (DEPLOY / "Dockerfile").read_text()
    for role, service in zip(ROLES, ("scheduler", "worker", "end-of-day"), strict=True):
        volume, names = mounts(service)["/certs"], ("ca.pem", f"{role}.pem", f"{role}.key")
        assert mounts("certs")[f"/roles/{role}"] == volume
        assert re.search(f"install -d -o 10001 .*/roles/{role}", image)
        given = {file.name: file.read_bytes() for file in (tmp_path / volume).iterdir()}
        assert given == {name: (tmp_path / "certs" / name).read_bytes() for name in names}
        assert [source for source in mounts(service).values() if "certs" in source] == [volume]


def commands(platform, root):
    if platform == "compose":
        return [composed(name, root) for name in ("certs", "scheduler", "worker", "end-of-day")]
    pods = map(pod, (SCHEDULER, WORKER, NIGHT))
    return [
        ["riskcube", "certs", "--out", "/certs"],
        *(each["containers"][0]["command"] for each in pods),
    ]


def test_one_night_cannot_block_the_next():
    cron = NIGHT["spec"]
    minute, hour = map(int, cron["schedule"].split()[:2])
    longest = cron["startingDeadlineSeconds"] + cron["jobTemplate"]["spec"]["activeDeadlineSeconds"]
    assert 3600 * hour + 60 * minute + longest <= 86_400  # nor can a retry see the next day's date


def scheduler_port(name):
    ports = pod(SCHEDULER)["containers"][0]["ports"]
    return next(port["containerPort"] for port in ports if port["name"] == name)


def http_status(port, method, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path)
        return connection.getresponse().status


@pytest.mark.parametrize("platform", ["compose", "kubernetes"])
def test_the_commands_in_the_files_make_a_run(platform, processes, tiny, tmp_path):
    tiny.hold("S", 10)
    port, health_port = free_port(), free_port()
    local = {
        "^/certs$": tmp_path / "certs",
        "^/data$": tmp_path / "data",
        "^/input$": tiny.write(),
        r"^0\.0\.0\.0$|^[\w-]*scheduler(?=:)": "127.0.0.1",
        "^8787$": 0,
        "(^|(?<=:))8786$": port,
        f"^{scheduler_port('http-health')}$": health_port,
    }

    def localised(words):
        for pattern, replacement in local.items():
            words = [re.sub(pattern, str(replacement), word) for word in words]
        return words

    def start(words):
        return processes.start(*words, MARGIN_DATE=TODAY, RISKCUBE_USER="ann")

    certs, scheduler, worker, end_of_day = map(localised, commands(platform, tmp_path))
    assert start(certs).finish()[0] == 0
    start(scheduler)
    workers, run = start(worker), tmp_path / "data/runs" / TODAY
    assert start(end_of_day).finish()[0] == 0
    assert (run / "report.html").exists()
    assert tasks.open_output(run).manifest["night"]["by"] == "ann"
    if platform == "kubernetes":
        container = pod(SCHEDULER)["containers"][0]
        probes = [container[probe]["httpGet"] for probe in ("readinessProbe", "livenessProbe")]
        assert probes == [{"path": "/health", "port": "http-health"}] * 2
        assert http_status(health_port, "GET", "/health") == 200
        assert http_status(health_port, "POST", "/api/v1/retire_workers") == 404
        assert http_status(health_port, "GET", "/info/main/workers.html") == 404
    assert tasks.open_output(run).table("portfolios")["stressed"].item() == pytest.approx(200)
    assert all("level" in json.loads(line) for line in workers.log.read_text().splitlines())


def test_the_daily_script_passes_on_a_status_and_a_request_to_stop(processes, tmp_path):
    stand_in = tmp_path / "riskcube"
    stand_in.write_text(
        '#!/bin/sh\n[ "$2" = bad ] && exit 2\n'
        "trap 'echo stopped; exit 1' TERM; echo $*; while :; do sleep 0.1; done\n"
    )
    stand_in.chmod(0o755)
    path = f"{tmp_path}:{processes.environment['PATH']}"
    assert processes.start(DEPLOY / "end-of-day", "bad", "data", PATH=path).finish()[0] == 2
    script = processes.start(DEPLOY / "end-of-day", "good", "data", PATH=path)
    wait_until(script.log.read_text)
    script.terminate()
    assert script.finish() == (1, "end-of-day good data --log-format json\nstopped\n")


def test_pruning_is_off_until_it_is_asked_for(processes, tiny, tmp_path):
    assert (SERVICES["prune"]["profiles"], PRUNE["spec"]["suspend"]) == (["prune"], True)
    command = pod(PRUNE)["containers"][0]["command"]
    assert command == [w.replace("${KEEP_DAYS:-}", "400") for w in SERVICES["prune"]["command"]]
    tiny.hold("S", 1)
    for day in (YESTERDAY, TODAY):
        tasks.end_of_day(tiny.write(), tmp_path / "data", date=day, workers=0)
    for days, status, kept in (("", 2, [YESTERDAY, TODAY]), ("0", 0, [TODAY])):
        words = [word.replace("${KEEP_DAYS:-}", days) for word in composed("prune", tmp_path)]
        assert processes.start(*words).finish()[0] == status
        assert sorted(run.name for run in (tmp_path / "data/runs").iterdir()) == kept


def test_whatever_writes_the_store_is_told_who_ran_it():
    for name, resource in {"end-of-day": NIGHT, "prune": PRUNE}.items():
        assert "RISKCUBE_USER=${RISKCUBE_USER:-${USER:-}}" in SERVICES[name]["environment"]
        assert pod(resource)["containers"][0]["env"][0]["name"] == "RISKCUBE_USER"


def test_the_pinned_versions_are_no_older_than_the_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(re.findall(r"(\S+)==(\S+)", (DEPLOY / "constraints.txt").read_text()))
    lowest = subprocess.check_output(["make", "-s", "lower-bounds"], cwd=ROOT, text=True).split()
    extras = project["optional-dependencies"]
    needed = map(Requirement, project["dependencies"] + extras["server"] + extras["s3"])
    for requirement, bound in zip(needed, lowest, strict=True):
        assert bound == requirement.name + str(requirement.specifier).replace(">=", "==")
        assert pins[requirement.name] in requirement.specifier
