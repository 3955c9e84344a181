import shlex
from functools import cache

import pytest
import yaml

from tests.deploy.files import DEPLOY, dockerfile_stages, run, tool

each_workload = pytest.mark.parametrize("kind", ["Deployment", "StatefulSet"])


@cache
def rendered():
    names = ("kubernetes", "kubernetes/autoscaling")
    return "---\n".join(run(tool("kubectl"), "kustomize", DEPLOY / name) for name in names)


def resource(kind):
    (found,) = [each for each in yaml.safe_load_all(rendered()) if each["kind"] == kind]
    return found


def pod(kind):
    spec = resource(kind)["spec"]["template"]["spec"]
    return spec, *spec["containers"]


@each_workload
def test_pods_have_a_read_only_root_and_limits(kind):
    _, container = pod(kind)
    assert container["securityContext"]["readOnlyRootFilesystem"] is True
    assert (
        set(container["resources"]["limits"]) == set(container["resources"]["requests"]) == {"cpu", "memory"}
    )


@each_workload
def test_pods_agree_with_the_image(kind):
    image = dict(dockerfile_stages()[-1])
    environment = dict(pair.split("=") for pair in shlex.split(image["ENV"]))
    spec, container = pod(kind)
    assert image["USER"] == "{runAsUser}:{runAsGroup}".format(**spec["securityContext"])
    assert container["ports"] == [
        {"name": "metrics", "containerPort": int(environment["TASKMIX_METRICS_PORT"])}
    ]
    assert {"name": "state", "mountPath": environment["TASKMIX_STATE_DIR"]} in container["volumeMounts"]
    assert container["livenessProbe"]["httpGet"] == {"path": "/healthz", "port": "metrics"}
    assert container["readinessProbe"]["httpGet"] == {"path": "/readyz", "port": "metrics"}


@each_workload
def test_settings_come_from_the_config_map_and_secrets_by_reference(kind):
    settings, secrets = pod(kind)[1]["envFrom"]
    assert settings["configMapRef"]["name"] == resource("ConfigMap")["metadata"]["name"]
    assert "secretRef" in secrets
    assert "kind: Secret" not in rendered()


def test_the_autoscaler_scales_the_workers_up_to_the_partitions():
    scaler, workers = resource("HorizontalPodAutoscaler"), resource("Deployment")
    assert scaler["spec"]["scaleTargetRef"]["name"] == workers["metadata"]["name"]
    assert scaler["metadata"]["namespace"] == workers["metadata"]["namespace"]
    assert scaler["spec"]["maxReplicas"] == int(resource("ConfigMap")["data"]["TASKMIX_PARTITIONS"])
    assert "replicas" not in workers["spec"]
