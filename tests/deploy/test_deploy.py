"""All that can be checked of `deploy/` without a container engine."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest
import yaml
from cloudcoil.models.keda import v1alpha1 as keda
from cloudcoil.models.prometheus_operator import v1 as prometheus_operator

from dynsim.local.broker import _SINGLE_NODE
from dynsim.local.processes import free_port
from dynsim.service.topics import Topics
from tests.support.app import Worker
from tests.support.kafka import wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
STRIMZI_KINDS = ("KafkaTopic", "KafkaUser")  # no package holds their schemas
MODELS = {
    "ScaledObject": keda.ScaledObject,
    "TriggerAuthentication": keda.TriggerAuthentication,
    "PodMonitor": prometheus_operator.PodMonitor,
    "PrometheusRule": prometheus_operator.PrometheusRule,
}


def succeed(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build(folder):
    return list(yaml.safe_load_all(succeed("kustomize", "build", DEPLOY / "kubernetes" / folder)))


def only(kind, resources):
    (found,) = (resource for resource in resources if resource["kind"] == kind)
    return found


def test_the_dockerfile_and_the_compose_file():
    succeed("hadolint", DEPLOY / "Dockerfile")
    succeed("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def compose_broker():
    return yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["kafka"]


def test_the_compose_broker_has_the_settings_of_the_local_one():
    given = compose_broker()["environment"]
    settings = {n.removeprefix("KAFKA_").lower().replace("_", "."): v for n, v in given.items()}
    assert {name for name, value in _SINGLE_NODE.items() if settings.get(name) != value} == {
        "listener.security.protocol.map"
    }


@pytest.mark.parametrize(
    ("files", "roles"),
    [
        ([], []),
        (["meta.properties", ".kafka_cleanshutdown"], []),
        (["meta.properties"], ["controller CONTROLLER://:9093 unset"]),
    ],
)
def test_the_compose_broker_runs_its_controller_first_after_a_kill(tmp_path, files, roles):
    broker, image = compose_broker(), tmp_path / "run"
    for name in files:
        (tmp_path / name).touch()
    shown = "$KAFKA_PROCESS_ROLES $KAFKA_LISTENERS ${KAFKA_ADVERTISED_LISTENERS-unset}"
    image.write_text(f"#!/bin/sh\necho {shown}\n")
    image.chmod(0o755)
    script = broker["command"][2].replace("$$", "$").replace("/etc/kafka/docker/run", str(image))
    environment = os.environ | broker["environment"] | {"KAFKA_LOG_DIRS": str(tmp_path)}
    command = ["bash", "-c", re.sub(r"sleep \d+", "sleep 1", script)]
    said = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    *first, last = said.stdout.splitlines()
    assert (first, last.split()[0]) == (roles, "broker,controller")


def test_the_github_workflow():
    succeed(
        "check-jsonschema",
        "--builtin-schema",
        "vendor.github-workflows",
        DEPLOY.parent / ".github/workflows/ci.yaml",
    )


@pytest.mark.parametrize("folder", ["base", "overlays/full"])
def test_the_manifests_match_their_schemas(folder, tmp_path):
    built_in = []
    for resource in build(folder):
        model = MODELS.get(resource["kind"])
        if model:  # it drops unknown fields, so a misspelt one does not come back
            assert (
                model.model_validate(resource).model_dump(
                    mode="json", by_alias=True, exclude_unset=True
                )
                == resource
            )
        elif resource["kind"] not in STRIMZI_KINDS:
            built_in.append(resource)
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(built_in))
    said = succeed("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    assert said.count("INFO") == len(built_in) == (4 if folder == "base" else 6)


def test_the_strimzi_topics_are_those_that_a_worker_would_make():
    topics = Topics.of("dynsim")
    declared = {
        r["metadata"]["name"]: r["spec"]
        for r in build("overlays/full")
        if r["kind"] == "KafkaTopic"
    }
    assert declared == {
        name: {"partitions": count, "replicas": 3, "config": config | {"min.insync.replicas": "2"}}
        for name, count, config in [
            *topics.public_specs(),
            topics.neighbors_spec(),
            topics.items_spec(),
            *topics.internal_specs(12),
        ]
    }


def queries():
    rules = only("PrometheusRule", build("overlays/full"))["spec"]["groups"][0]["rules"]
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    expressions = [target["expr"] for panel in panels for target in panel["targets"]]
    return rules + [
        {"record": f"panel{n}", "expr": e.replace("$__rate_interval", "5m")}
        for n, e in enumerate(expressions)
    ]


def test_promtool_takes_the_alerts_and_the_panels(tmp_path):
    (tmp_path / "rules.yaml").write_text(
        yaml.safe_dump({"groups": [{"name": "all", "rules": queries()}]})
    )
    assert f"{len(queries())} rules found" in succeed(
        "promtool", "check", "rules", tmp_path / "rules.yaml"
    )


def start_the_server(app, tmp_path, environment):
    deployment = only("Deployment", build("overlays/full"))
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    given = {each["name"]: each["value"] for each in container["env"]}
    assert int(given["DYNSIM_PORT"]) == container["ports"][0]["containerPort"]
    (keys := tmp_path / "keys").write_text("a key")
    here = {"DYNSIM_HOST": "127.0.0.1", "DYNSIM_PORT": "0", "DYNSIM_API_KEY_FILE": str(keys)}
    assert here.keys() == given.keys()
    app.workers.append(
        server := Worker(container["command"], None, tmp_path / "server", environment | here)
    )
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert server.ready().get(container[probe]["httpGet"]["path"])[0] == 200
    assert server.get("/v1/info")[0] == 401
    return server


def test_a_worker_and_a_server_start_as_the_manifests_say_and_have_every_metric(app, tmp_path):
    resources = build("base")
    (container,) = only("StatefulSet", resources)["spec"]["template"]["spec"]["containers"]
    environment = only("ConfigMap", resources)["data"]
    environment |= {each["name"]: each.get("value", "dynsim-0") for each in container["env"]}
    assert int(environment["DYNSIM_HTTP_PORT"]) == container["ports"][0]["containerPort"]
    here = {
        "DYNSIM_BOOTSTRAP_SERVERS": app.where[1],
        "DYNSIM_APP_ID": app.id,
        "DYNSIM_STATE_DIR": str(tmp_path / "state"),
        "DYNSIM_HTTP_HOST": "127.0.0.1",
        "DYNSIM_HTTP_PORT": str(free_port()),
    }
    assert here.keys() <= environment.keys()
    worker = Worker(container["command"], None, tmp_path / "log", environment | here)
    app.workers.append(worker.ready())
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert worker.get(container[probe]["httpGet"]["path"])[0] == 200
    app.send([("ada", 1, 1), ("bob", 1, 1)])
    assert app.ask(threshold=1).scores == {("ada", "bob"): 1}
    server = start_the_server(app, tmp_path, only("ConfigMap", resources)["data"] | here)
    named = {name for query in queries() for name in re.findall(r"dynsim_\w+", query["expr"])}
    assert len(named) > 10
    wait_until(
        lambda: named <= {sample.name for sample in worker.samples() + server.samples()},
        f"all of {named}",
    )
    worker.stop()
    assert '"worker dynsim-0 ' in worker.log
