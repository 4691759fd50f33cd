"""A broker with TLS, SASL and ACLs, and a user who has only the ACLs that the project documents."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from dynsim.local.broker import Broker
from dynsim.local.processes import free_port
from dynsim.service.topics import Topics
from tests.support.app import Worker
from tests.support.kafka import Cluster

USER = Path(__file__).parents[2] / "deploy/kubernetes/components/strimzi/user.yaml"
PASSWORD, WRONG_PASSWORD = "correct-horse", "battery-staple"
KINDS = {"topic": "TOPIC", "group": "GROUP", "transactionalId": "TRANSACTIONAL_ID"}


def documented_acls():
    for acl in yaml.safe_load(USER.read_text())["spec"]["authorization"]["acls"]:
        kind, prefix = ResourceType[KINDS[acl["resource"]["type"]]], acl["resource"]["name"]
        for name in acl["operations"]:
            operation = AclOperation[name.replace("Configs", "_Configs").upper()]
            yield AclBinding(
                kind,
                prefix,
                ResourcePatternType.PREFIXED,
                "User:dynsim",
                "*",
                operation,
                AclPermissionType.ALLOW,
            )


def secured_broker(directory):
    """It also has a plain listener, on which the test acts as the administrator."""
    key, certificate, store = (directory / name for name in ("key.pem", "ca.crt", "store.pem"))
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    store.write_text(key.read_text() + certificate.read_text())
    port, secure = free_port(), f"127.0.0.1:{free_port()}"
    module = "org.apache.kafka.common.security.plain.PlainLoginModule"
    login = f'{module} required user_dynsim="{PASSWORD}";'
    overrides = {
        "listeners": f"PLAINTEXT://127.0.0.1:{port},SECURE://{secure}",
        "listener.security.protocol.map": (
            "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SECURE:SASL_SSL"
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(store),
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.secure.plain.sasl.jaas.config": login,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    return Broker(directory / "broker", port, overrides), secure


@pytest.mark.slow
@pytest.mark.usefixtures("java")
def test_tls_sasl_and_acls(tmp_path, dynsim):
    broker, secure = secured_broker(tmp_path)
    (tmp_path / "password").write_text(PASSWORD + "\n")
    (tmp_path / "likes.csv").write_text("user,item\nada,1\nbob,1\ncy,1\n")
    (tmp_path / "dynsim.toml").write_text(
        f'bootstrap_servers = "{secure}"\n[kafka]\nsecurity.protocol = "SASL_SSL"\n'
        f'"sasl.mechanism" = "PLAIN"\nsasl.username = "dynsim"\n'
        f'ssl.ca.location = "{tmp_path}/ca.crt"\n'
    )
    wrong = {
        "DYNSIM_CONFIG": f"{tmp_path}/dynsim.toml",
        "DYNSIM_KAFKA_SASL_PASSWORD": WRONG_PASSWORD,
    }
    right = {
        "DYNSIM_CONFIG": f"{tmp_path}/dynsim.toml",
        "DYNSIM_KAFKA_SASL_PASSWORD_FILE": f"{tmp_path}/password",
    }
    run = [
        "run",
        "--state-dir",
        f"{tmp_path}/state",
        "--log-level",
        "debug",
        "-Xdebug=security,conf",
    ]
    with broker:
        cluster, topics = Cluster(broker.address), Topics.of("dynsim")
        for granted in cluster.admin.create_acls(list(documented_acls())).values():
            granted.result()
        for spec in [*topics.public_specs(), topics.neighbors_spec(), *topics.internal_specs(2)]:
            cluster.create(spec.name, spec.partition_count, **spec.config)

        said = (
            dynsim(*run, env=wrong, status=1).stderr + dynsim("status", env=wrong, status=1).stderr
        )
        assert said.count("Kafka refused the login") == 2
        untrusted = dynsim("status", "-Xssl.ca.location=probe", env=right, status=1).stderr
        assert "TLS failed" in untrusted
        assert "ACLs" in dynsim(*run, "--app-id", "other", env=right, status=1).stderr

        worker = Worker([sys.executable, "-m", "dynsim", *run], None, tmp_path / "log", right)
        try:
            dynsim("send", "likes.csv", env=right)
            dynsim("forget", "cy", env=right)
            assert (
                "ada,bob,1.000000,true"
                in dynsim("query", "pairs", "--threshold", 1, env=right).stdout
            )
            assert "2 users are live" in dynsim("watch", env=right).stderr
            assert "0,1" in dynsim("status", env=right).stdout
            worker.stop()
            ends = cluster.end_offsets(topics.neighbors)
            assert "lacks the Delete ACL" in dynsim("reset", "--yes", env=right, status=1).stderr
            assert cluster.end_offsets(topics.neighbors) == ends
            delete = next(documented_acls())
            delete.operation, delete.operation_int = AclOperation.DELETE, AclOperation.DELETE.value
            cluster.admin.create_acls([delete])[delete].result()
            assert "emptied" in dynsim("reset", "--yes", env=right).stderr
        finally:
            worker.kill()
            broker.kill()
    assert "sasl.password" in worker.log  # the debug output does cover it
    assert not any(secret in said + worker.log for secret in (PASSWORD, WRONG_PASSWORD))
