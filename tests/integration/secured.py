"""A broker with TLS, mutual TLS, SASL and an authorizer, and the certificates for it."""

import subprocess
from contextlib import contextmanager

from tests.integration.brokers import ListeningBroker

PASSWORD = "correct-horse-7Qx"
KEY_PASSWORD = "battery-staple-9Zk"
# Users of PLAIN who may do only what a test grants them. Everyone else may do anything.
LIMITED_USERS = ("worker", "trainer", "api", "sender", "reader", "operator", "nobody")
_JAAS = "org.apache.kafka.common.security.{} required {};"


def make_certificates(folder):
    """ca.pem signs broker.pem and client.pem; other.pem is an authority that nobody knows."""

    def certify(name, *options):
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2"
        files = f"-subj /CN={name} -keyout {name}.key -out {name}.pem"
        subprocess.run(
            ["openssl", *new.split(), *files.split(), *options], cwd=folder, check=True, capture_output=True
        )

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    certify("other", "-nodes", "-addext", "keyUsage=keyCertSign")
    certify("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certify("client", "-passout", f"pass:{KEY_PASSWORD}", *signed)
    (folder / "keystore.pem").write_text(
        (folder / "broker.key").read_text() + (folder / "broker.pem").read_text()
    )


@contextmanager
def secured_broker(folder):
    make_certificates(folder)
    users = " ".join(f'user_{name}="{PASSWORD}"' for name in ("admin", *LIMITED_USERS))
    properties = {
        "auto.create.topics.enable": False,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.sasl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl.plain.sasl.jaas.config": _JAAS.format("plain.PlainLoginModule", users),
        "listener.name.sasl.scram-sha-256.sasl.jaas.config": _JAAS.format("scram.ScramLoginModule", ""),
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": _JAAS.format("scram.ScramLoginModule", ""),
        "listener.name.clear.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.clear.plain.sasl.jaas.config": _JAAS.format("plain.PlainLoginModule", users),
        "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.oauth.oauthbearer.sasl.jaas.config": _JAAS.format(
            "oauthbearer.OAuthBearerLoginModule", 'unsecuredLoginStringClaim_sub="broker"'
        ),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=client",
    }
    listeners = {
        "TLS": "SSL",
        "MUTUAL": "SSL",
        "SASL": "SASL_SSL",
        "OAUTH": "SASL_SSL",
        "CLEAR": "SASL_PLAINTEXT",
    }
    broker = ListeningBroker(listeners, properties)
    for bits in (256, 512):
        broker.format_arguments.append(f"--add-scram=SCRAM-SHA-{bits}=[name=admin,password={PASSWORD}]")
    with broker:
        yield broker
