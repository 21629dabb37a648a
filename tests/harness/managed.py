"""A broker set up as providers do: TLS, SASL, OIDC, short sessions, ACLs and a topic policy."""

import base64
import datetime
import ipaddress
import json
import os
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from unittest import mock
from urllib.parse import parse_qs, unquote_plus

from aiokafka.protocol.admin import CreateAclsRequest, DeleteAclsRequest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from joserfc import jwt
from joserfc.jwk import RSAKey

from fleetfuse.streams.kafka.broker import LocalBroker, free_port, kafka_command
from tests.harness.cluster import require_kafka, tool

PASSWORD = "correct-horse"
CLIENT_SECRET = "correct horse+/:%"
SESSION_SECONDS = 3  # after which the broker wants a new login, and a token expires
RESOURCES, OPERATIONS = {"topic": 2, "group": 3}, {"read": 3, "write": 4}
PREFIXED, DENY, ALLOW = 4, 2, 3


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


class TokenService(ThreadingHTTPServer):
    """An OIDC provider with one client, `fleet`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), TokenHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.key = RSAKey.generate_key(2048, {"kid": "1", "alg": "RS256", "use": "sig"})
        self.issued, self.is_down, self.takes_basic = [], False, True

    def issue(self, form):
        now = round(time.time())
        claims = {"sub": "fleet", "iat": now, "exp": now + SESSION_SECONDS + 1, "iss": self.url}
        claims |= {"aud": form.get("audience", "kafka"), "scope": form.get("scope", "all")}
        self.issued.append(jwt.encode({"alg": "RS256", "kid": "1"}, claims, self.key))
        return {"access_token": self.issued[-1], "expires_in": SESSION_SECONDS}


class TokenHandler(BaseHTTPRequestHandler):
    def answer(self, status, content):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    def do_GET(self):
        self.answer(200, {"keys": [self.server.key.as_dict(private=False)]})

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        form = {name: values[0] for name, values in parse_qs(body).items()}
        client = form.get("client_id"), form.get("client_secret")
        if self.server.takes_basic:
            basic = base64.b64decode(self.headers.get("Authorization", "")[6:]).decode()
            client = tuple(map(unquote_plus, basic.split(":")))
        if self.server.is_down:
            self.answer(503, {})
        elif (client, form["grant_type"]) == (("fleet", CLIENT_SECRET), "client_credentials"):
            self.answer(200, self.server.issue(form))
        else:
            self.answer(401, {"error": "invalid_client", "error_description": body})

    def log_message(self, *_):
        pass


def _properties(folder, sasl, mutual, tokens):
    login = "org.apache.kafka.common.security.{}LoginModule required {};".format
    oauth = "listener.name.sasl_ssl.oauthbearer.sasl"
    return {
        "listeners": f"SASL_SSL://127.0.0.1:{sasl},SSL://127.0.0.1:{mutual}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
        "SSL:SSL,SASL_SSL:SASL_SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "client.crt",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        "connections.max.reauth.ms": SESSION_SECONDS * 1000,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login(
            "plain.Plain", f'user_fleet="{PASSWORD}" user_limited="{PASSWORD}"'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": login("scram.Scram", ""),
        f"{oauth}.jaas.config": login("oauthbearer.OAuthBearer", ""),
        f"{oauth}.server.callback.handler.class": "org.apache.kafka.common.security.oauthbearer."
        "OAuthBearerValidatorCallbackHandler",
        "sasl.oauthbearer.jwks.endpoint.url": f"{tokens.url}/keys",
        "sasl.oauthbearer.expected.audience": "kafka",
        "sasl.oauthbearer.expected.issuer": tokens.url,
        "sasl.oauthbearer.clock.skew.seconds": 0,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:fleet;User:rotated;User:CN=client",
        "create.topic.policy.class.name": "StrictPolicy",
    }


def _java(folder, tokens):
    """Kafka's command, with the policy on its class path and leave to fetch the signing key."""
    *java, _, jars = kafka_command()
    source = Path(__file__).with_name("StrictPolicy.java")
    subprocess.run([tool("javac"), "-cp", jars, "-d", folder, source], check=True)
    allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={tokens.url}/keys"
    return [*java, allowed, "-cp", f"{jars}{os.pathsep}{folder}"]


def _ways_in(folder, sasl, mutual, tokens):
    common = {"ssl_ca_file": folder / "broker.crt", "connect_seconds": 0, "log_level": "debug"}
    by_sasl = common | {"bootstrap_servers": f"127.0.0.1:{sasl}", "security_protocol": "SASL_SSL"}
    plain = by_sasl | {"sasl_username": "fleet", "sasl_password": PASSWORD}
    return {
        "plain": plain,
        "limited": plain | {"sasl_username": "limited"},
        "scram": by_sasl
        | {
            "sasl_mechanism": "SCRAM-SHA-512",
            "sasl_username": "fleet",
            "sasl_password_file": folder / "password",
        },
        "oauth": by_sasl
        | {
            "sasl_mechanism": "OAUTHBEARER",
            "sasl_oauthbearer_token_endpoint_url": f"{tokens.url}/token",
            "sasl_oauthbearer_client_id": "fleet",
            "sasl_oauthbearer_client_secret": CLIENT_SECRET,
            "sasl_oauthbearer_extensions": "logicalCluster=lkc-1, identityPoolId=pool-2",
        },
        "mutual": common
        | {
            "bootstrap_servers": f"127.0.0.1:{mutual}",
            "security_protocol": "SSL",
            "ssl_cert_file": folder / "client.pem",
        },
    }


@contextmanager
def managed_kafka(folder):
    require_kafka()
    for name in ("broker", "client", "stranger"):
        certify(folder / name)
    (folder / "password").write_text(PASSWORD + "\r\n")
    users = [
        f"--add-scram=SCRAM-SHA-512=[name={name},password={PASSWORD}]"
        for name in ("fleet", "rotated")
    ]
    with TokenService() as tokens:
        threading.Thread(target=tokens.serve_forever, daemon=True).start()
        setup = folder, free_port(), free_port(), tokens
        broker = LocalBroker(folder / "kafka", 0, _properties(*setup), users)
        with mock.patch(
            "fleetfuse.streams.kafka.broker.kafka_command", return_value=_java(folder, tokens)
        ):
            broker.start()
        try:
            yield SimpleNamespace(
                broker=broker, ways=_ways_in(*setup), folder=folder, tokens=tokens
            )
        finally:
            broker.stop()
            tokens.shutdown()


def log_in(cluster, settings):
    cluster.environment |= {
        f"FLEETFUSE_{name.upper()}": str(value) for name, value in settings.items()
    }


def set_password(broker, user, password):
    change = f"--add-config=SCRAM-SHA-512=[password={password}]"
    command = ["kafka.admin.ConfigCommand", f"--bootstrap-server={broker.address}", "--alter"]
    subprocess.run([*kafka_command(), *command, f"--user={user}", change], check=True)


def change_acl(cluster, resource, prefix, operation, permission=ALLOW, request=CreateAclsRequest):
    """For the user `limited`."""
    entry = RESOURCES[resource], prefix, PREFIXED, "User:limited", "*", OPERATIONS[operation]
    cluster.administer(lambda admin: admin._send_request(request(*entry, permission)))


def lift_denial(cluster, resource, prefix, operation):
    change_acl(cluster, resource, prefix, operation, DENY, DeleteAclsRequest)


def allow_reading_and_writing(cluster):
    """Exactly what the docs list for a worker."""
    for name in ("imu", "gnss", "speed", "ranges"):
        change_acl(cluster, "topic", cluster.settings.topic(name), "read")
    for name in ("positions", "alerts", "rejected"):
        change_acl(cluster, "topic", cluster.settings.topic(name), "write")
    change_acl(cluster, "group", cluster.settings.group_id, "read")
