"""TLS, mutual TLS and SASL against a real broker."""

import datetime
import ipaddress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from streams.kafka.broker import LocalBroker, free_port
from tests.cluster import Cluster, require_kafka
from tests.faults.fleets import drives
from tests.stores import assert_store_is_exact

PASSWORD = "correct-horse"


def certify(path):
    """A self-signed certificate for 127.0.0.1 at `path`.crt, and with its key at `path`.pem."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, path.name)])
    day, loopback = datetime.timedelta(1), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = draft.add_extension(x509.SubjectAlternativeName([loopback]), False).sign(
        key, hashes.SHA256()
    )
    pem = serialization.Encoding.PEM
    public = certificate.public_bytes(pem)
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.with_suffix(".crt").write_bytes(public)
    path.with_suffix(".pem").write_bytes(private + public)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    require_kafka()
    folder, sasl, mutual = tmp_path_factory.mktemp("secure"), free_port(), free_port()
    for name in ("broker", "client", "stranger"):
        certify(folder / name)
    (folder / "password").write_text(PASSWORD + "\r\n")
    login = "org.apache.kafka.common.security.{}LoginModule required {};".format
    properties = {
        "listeners": f"SASL_SSL://127.0.0.1:{sasl},SSL://127.0.0.1:{mutual}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
        "SSL:SSL,SASL_SSL:SASL_SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "client.crt",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login(
            "plain.Plain", f'user_fleet="{PASSWORD}"'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": login("scram.Scram", ""),
    }
    user = ["--add-scram", f"SCRAM-SHA-512=[name=fleet,password={PASSWORD}]"]
    with LocalBroker(folder / "kafka", 0, properties, user) as broker:
        common = {"ssl_ca_file": folder / "broker.crt", "connect_seconds": 0, "log_level": "debug"}
        by_login = common | {
            "bootstrap_servers": f"127.0.0.1:{sasl}",
            "security_protocol": "SASL_SSL",
            "sasl_username": "fleet",
            "sasl_password": PASSWORD,
        }
        ways = {
            "plain": by_login,
            "scram": by_login
            | {
                "sasl_mechanism": "SCRAM-SHA-512",
                "sasl_password": "",
                "sasl_password_file": folder / "password",
            },
            "mutual": common
            | {
                "bootstrap_servers": f"127.0.0.1:{mutual}",
                "security_protocol": "SSL",
                "ssl_cert_file": folder / "client.pem",
            },
        }
        yield broker, ways, folder


def connect(cluster, settings):
    cluster.environment |= {
        f"FLEETFUSE_{name.upper()}": str(value) for name, value in settings.items()
    }


@pytest.mark.parametrize("way", ["plain", "scram", "mutual"])
def test_a_worker_runs_over_tls_and_its_secret_shows_nowhere(secure, tmp_path, way):
    with Cluster(secure[0], tmp_path, partitions=1) as cluster:
        connect(cluster, secure[1][way])
        cluster.send(drives(2, 20))

        said = cluster.drain().log.read_text() + cluster.command("config").stdout

    assert_store_is_exact(cluster.store, drives(2, 20))
    assert PASSWORD not in said


@pytest.mark.parametrize(
    ("way", "wrong", "words"),
    [
        ("plain", {"sasl_password": "wrong-horse"}, "refused the PLAIN login of 'fleet'"),
        (
            "plain",
            {"sasl_password": "wrong-horse", "sasl_mechanism": "SCRAM-SHA-512"},
            "refused the SCRAM",
        ),
        ("plain", {"sasl_mechanism": "SCRAM-SHA-256"}, "sasl_mechanism"),
        ("plain", {"ssl_ca_file": "stranger.crt"}, "is not trusted"),
        ("plain", {"ssl_ca_file": "password"}, "it must be PEM"),
        ("plain", {"security_protocol": "PLAINTEXT"}, "security_protocol"),
        ("mutual", {"ssl_cert_file": "stranger.pem"}, "ssl_cert_file"),
    ],
)
def test_a_wrong_password_or_certificate_gets_a_clear_message(secure, tmp_path, way, wrong, words):
    with Cluster(secure[0], tmp_path, partitions=1) as cluster:
        connect(cluster, secure[1][way] | wrong)

        done = cluster.command("run", check=False, cwd=secure[2])

    assert done.returncode in (1, 2)
    assert words in done.stderr.splitlines()[-1]
    assert "horse" not in done.stderr
