"""The manifests on a real kube-apiserver. It has no nodes or controllers, so no pod ever runs."""

import json
import secrets
import subprocess
import time
from contextlib import ExitStack

import pytest

from taskmix.broker.node import HOST, free_port
from tests.deploy.files import DEPLOY, run, tool, with_every_option

START_SECONDS = 120


def server_commands(folder, port):
    store, peers = (f"http://{HOST}:{free_port()}" for _ in range(2))
    key = folder / "accounts.key"
    run(tool("openssl"), "genrsa", "-out", key, "2048")
    yield [
        tool("etcd"),
        f"--data-dir={folder / 'etcd'}",
        f"--listen-client-urls={store}",
        f"--advertise-client-urls={store}",
        f"--listen-peer-urls={peers}",
        f"--initial-advertise-peer-urls={peers}",
        f"--initial-cluster=default={peers}",
    ]
    yield [
        tool("kube-apiserver"),
        f"--etcd-servers={store}",
        f"--bind-address={HOST}",
        f"--advertise-address={HOST}",
        f"--secure-port={port}",
        f"--cert-dir={folder}",
        f"--token-auth-file={folder / 'tokens.csv'}",
        f"--service-account-key-file={key}",
        f"--service-account-signing-key-file={key}",
        "--service-account-issuer=test",
        "--endpoint-reconciler-type=none",
    ]


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    """The start of a kubectl command, for a server to which the manifests have been applied."""
    folder, port, token = tmp_path_factory.mktemp("kubernetes"), free_port(), secrets.token_hex()
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    (folder / "config").touch()  # so that the user's own clusters are out of reach
    command = [
        tool("kubectl"),
        f"--kubeconfig={folder / 'config'}",
        f"--cache-dir={folder / 'cache'}",
        f"--server=https://{HOST}:{port}",
        f"--certificate-authority={folder / 'apiserver.crt'}",
        f"--token={token}",
        "--namespace=taskmix",
    ]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))
        for server in server_commands(folder, port):
            stack.callback(stack.enter_context(subprocess.Popen(server, stdout=log, stderr=log)).kill)
        deadline = time.monotonic() + START_SECONDS
        while subprocess.run([*command, "get", "--raw=/readyz"], capture_output=True).returncode:
            assert time.monotonic() < deadline, (folder / "log").read_text()[-2000:]
            time.sleep(0.5)
        for manifests in (
            DEPLOY / "kubernetes",
            DEPLOY / "kubernetes/autoscaling",
            with_every_option(folder),
        ):
            run(*command, "apply", "--validate=strict", "--warnings-as-errors", "-k", manifests)
        run(*command, "create", "serviceaccount", "default")  # a controller's job
        yield command


def pods(kubectl):
    """A pod of each workload, as its controller would make it."""
    for workload in json.loads(run(*kubectl, "get", "deployments,statefulsets", "-o", "json"))["items"]:
        spec = workload["spec"]["template"]["spec"]
        for claim in workload["spec"].get("volumeClaimTemplates", []):
            name = claim["metadata"]["name"]
            spec["volumes"].append({"name": name, "persistentVolumeClaim": {"claimName": name}})
        metadata = {"name": workload["metadata"]["name"]}
        yield {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def create(kubectl, pod):
    command = [*kubectl, "create", "--dry-run=server", "-o", "name", "-f", "-"]
    done = subprocess.run(command, input=json.dumps(pod), capture_output=True, text=True)
    return (done.stdout + done.stderr).strip()


def test_the_restricted_policy_admits_every_pod(kubectl):
    assert [create(kubectl, pod) for pod in pods(kubectl)] == [
        f"pod/taskmix-{role}" for role in ("api", "worker", "trainer")
    ]


def test_the_policy_is_in_force(kubectl):
    pod = next(pods(kubectl))
    del pod["spec"]["containers"][0]["securityContext"]["capabilities"]
    assert 'violates PodSecurity "restricted' in create(kubectl, pod)


def test_applying_again_keeps_the_number_of_workers(kubectl):
    run(*kubectl, "scale", "deployment/taskmix-worker", "--replicas=5")
    run(*kubectl, "apply", "-k", DEPLOY / "kubernetes")
    assert run(*kubectl, "get", "deployment/taskmix-worker", "-o", "jsonpath={.spec.replicas}") == "5"
