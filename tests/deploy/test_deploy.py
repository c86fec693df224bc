"""The deployment files fit their schemas, and their commands work as local processes.

Only paths and addresses are changed: everything listens on loopback here.
"""

import importlib.util
import json
import re
import subprocess
import sys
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
from riskcube.demo.sizes import DATE
from tests.markets import TODAY
from tests.processes import free_port, wait_until
from tests.support import ROOT

DEPLOY = ROOT / "deploy"


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def shipped(package, name):
    return (Path(importlib.util.find_spec(package).origin).parent / name).read_text()


def strict(schema):
    """Kubernetes would drop a misspelt key without a word."""
    if isinstance(schema, dict):
        closed = (
            {"additionalProperties": False}
            if schema.get("type") == "object" and "properties" in schema
            else {}
        )
        return closed | {key: strict(value) for key, value in schema.items()}
    return schema


def test_compose_fits_its_schema():
    schema = json.loads(shipped("check_jsonschema", "builtin_schemas/vendor/compose-spec.json"))
    assert list(jsonschema.Draft7Validator(schema).iter_errors(documents("compose.yaml")[0])) == []


def test_the_kubernetes_manifests_fit_their_schemas(processes):
    files = [DEPLOY / f"kubernetes/{name}.yaml" for name in ("storage", "end-of-day", "simulator")]
    status, said = processes.start("kubernetes-validate", "--strict", "-k", "1.33", *files).finish()
    assert (status, said.count("passed for resource")) == (0, 5)
    definition = yaml.safe_load(
        shipped(
            "dask_kubernetes",
            "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml",
        )
    )
    schema = strict(
        definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    )
    assert (
        list(
            jsonschema.Draft7Validator(schema).iter_errors(
                documents("kubernetes/cluster.yaml")[0]["spec"]
            )
        )
        == []
    )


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


def commands(platform):
    services = documents("compose.yaml")[0]["services"]
    if platform == "compose":
        return [
            services[name]["command"] for name in ("certs", "scheduler", "worker", "end-of-day")
        ]
    cluster = documents("kubernetes/cluster.yaml")[0]["spec"]
    job = documents("kubernetes/end-of-day.yaml")[0]["spec"]["jobTemplate"]["spec"]["template"]
    pods = (cluster["scheduler"], cluster["worker"], job)
    return [
        ["riskcube", "certs", "--out", "/certs"],
        *(pod["spec"]["containers"][0]["command"] for pod in pods),
    ]


def test_one_night_cannot_block_the_next():
    cron = documents("kubernetes/end-of-day.yaml")[0]["spec"]
    minute, hour = map(int, cron["schedule"].split()[:2])
    longest = cron["startingDeadlineSeconds"] + cron["jobTemplate"]["spec"]["activeDeadlineSeconds"]
    assert 3600 * hour + 60 * minute + longest <= 86_400  # nor can a retry see the next day's date


def port_for_the_operator():
    """The container's port behind the service port that the Dask operator asks for by name."""
    scheduler = documents("kubernetes/cluster.yaml")[0]["spec"]["scheduler"]
    assert 'port_name="http-dashboard"' in shipped(
        "dask_kubernetes", "operator/controller/controller.py"
    )
    [target] = [
        port["targetPort"]
        for port in scheduler["service"]["ports"]
        if port["name"] == "http-dashboard"
    ]
    container = scheduler["spec"]["containers"][0]
    probes = [container[probe]["httpGet"] for probe in ("readinessProbe", "livenessProbe")]
    assert probes == [{"path": "/health", "port": target}] * 2
    return next(port["containerPort"] for port in container["ports"] if port["name"] == target)


def http_status(port, method, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path)
        return connection.getresponse().status


@pytest.mark.parametrize("platform", ["compose", "kubernetes"])
def test_the_commands_in_the_files_make_a_run(platform, processes, tiny, tmp_path):
    tiny.hold("S", 10)
    port, health_port = free_port(), free_port()
    local = {
        "^end-of-day$": DEPLOY / "end-of-day",
        "/certs": tmp_path / "certs",
        "^/data$": tmp_path / "data",
        "^/input$": tiny.write(),
        r"^0\.0\.0\.0$|^[\w-]*scheduler(?=:)": "127.0.0.1",
        "^8787$": 0,
        "(^|(?<=:))8786$": port,
    }
    if platform == "kubernetes":
        local[f"^{port_for_the_operator()}$"] = health_port

    def localised(words):
        for pattern, replacement in local.items():
            words = [re.sub(pattern, str(replacement), word) for word in words]
        return words

    def start(words):
        return processes.start(*words, MARGIN_DATE=TODAY)

    certs, scheduler, worker, end_of_day = map(localised, commands(platform))
    assert start(certs).finish()[0] == 0
    start(scheduler)
    workers, run = start(worker), tmp_path / "data/runs" / TODAY
    if platform == "compose":
        assert start(end_of_day).finish()[0] == 0
        assert (run / "report.html").exists()
    else:  # the very same script and options, so only its run need meet this cluster
        assert end_of_day == localised(commands("compose")[-1])
        words = ["riskcube", "run", end_of_day[1], "--date", TODAY, "--out", run, *end_of_day[3:]]
        assert start(words).finish()[0] == 0
        assert http_status(health_port, "GET", "/health") == 200
        assert http_status(health_port, "POST", "/api/v1/retire_workers") == 404
        assert http_status(health_port, "GET", "/info/main/workers.html") == 404
    assert tasks.open_output(run).table("portfolios")["stressed"].item() == pytest.approx(200)
    assert all("level" in json.loads(line) for line in workers.log.read_text().splitlines())


def test_the_daily_script_passes_on_a_status_and_a_request_to_stop(processes, tmp_path):
    stand_in = tmp_path / "riskcube"
    stand_in.write_text(
        '#!/bin/sh\n[ "$2" = bad ] && exit 2\n'
        "trap 'echo stopped; exit 1' TERM; echo started; while :; do sleep 0.1; done\n"
    )
    stand_in.chmod(0o755)
    path = f"{tmp_path}:{processes.environment['PATH']}"
    assert processes.start(DEPLOY / "end-of-day", "bad", "data", PATH=path).finish()[0] == 2
    script = processes.start(DEPLOY / "end-of-day", "good", "data", PATH=path)
    wait_until(script.log.read_text)
    script.terminate()
    assert script.finish() == (1, "started\nstopped\n")


def test_the_daily_script_reports_on_a_partial_run_and_says_so_on_every_try(processes, tiny):
    tiny.hold("S", 1)
    tiny.hold("NOWHERE", 1, account="B")
    run = tiny.root / "data/runs" / TODAY
    tasks.run(tiny.write(), date=TODAY, out=run, partial=True, client=tiny.client)
    stand_in = tiny.root / "riskcube"
    stand_in.write_text(
        f'#!/bin/sh\necho "$1"; [ "$1" != run ] || {{ mv kept data/runs/{TODAY}; exit 3; }}\n'
    )
    stand_in.chmod(0o755)
    run.rename(tiny.root / "kept")
    settings = {"PATH": f"{tiny.root}:{processes.environment['PATH']}", "MARGIN_DATE": TODAY}
    for _ in range(2):
        status, said = processes.start(DEPLOY / "end-of-day", "input", "data", **settings).finish()
        assert (status, "verify\nreport\n" in said) == (3, True)


def test_the_pinned_versions_are_no_older_than_the_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(re.findall(r"(\S+)==(\S+)", (DEPLOY / "constraints.txt").read_text()))
    lowest = subprocess.check_output(["make", "-s", "lower-bounds"], cwd=ROOT, text=True).split()
    extras = project["optional-dependencies"]
    needed = map(Requirement, project["dependencies"] + extras["server"] + extras["s3"])
    for requirement, bound in zip(needed, lowest, strict=True):
        assert bound == requirement.name + str(requirement.specifier).replace(">=", "==")
        assert pins[requirement.name] in requirement.specifier


def test_the_slurm_example_with_its_job_script_run_here(
    processes, simulated, assert_identical, tmp_path
):
    stand_ins = {
        "sbatch": 'cp "$1" job.sh; bash job.sh >job.log 2>&1 & echo Submitted batch job $!',
        "scancel": "true",
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    words = [
        sys.executable,
        DEPLOY / "slurm.py",
        simulated,
        DATE,
        tmp_path / "run",
        "--interface",
        "lo",
        "--jobs",
        1,
        "--cores",
        1,
    ]
    assert (
        processes.start(*words, PATH=f"{tmp_path}:{processes.environment['PATH']}").finish()[0] == 0
    )
    assert "tls://127.0.0.1" in (tmp_path / "job.sh").read_text()
    assert_identical()
