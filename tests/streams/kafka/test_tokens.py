import asyncio
import base64
import sys
import threading
from urllib.parse import parse_qs, urlsplit

import pytest

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.kafka import credentials, tokens
from fleetfuse.streams.kafka.broker import free_port
from fleetfuse.streams.kafka.errors import UnreachableError
from fleetfuse.streams.runtime.settings import as_toml, load_settings
from tests.harness.managed import CLIENT_SECRET, TokenService


@pytest.fixture(scope="module")
def service():
    with TokenService() as running:
        threading.Thread(target=running.serve_forever, args=(0.05,), daemon=True).start()
        yield running
        running.shutdown()


def oauth(url, **changes):
    names = {"token_endpoint_url": url, "client_id": "fleet", "client_secret": CLIENT_SECRET}
    return load_settings(
        security_protocol="SASL_PLAINTEXT",
        sasl_mechanism="OAUTHBEARER",
        **{f"sasl_oauthbearer_{name}": value for name, value in (names | changes).items()},
    )


def token(settings):
    try:
        return asyncio.run(credentials.login(settings)["sasl_oauth_token_provider"].token())
    except tokens.NoTokenError as error:
        raise error.cause from None


@pytest.mark.parametrize("takes_basic", [True, False])
def test_one_token_serves_all_clients_wherever_the_service_wants_the_secret(service, takes_basic):
    service.takes_basic, service.issued = takes_basic, []
    settings = oauth(f"{service.url}/{takes_basic}")

    assert [token(settings), token(settings)] == service.issued * 2
    assert "horse" not in as_toml(settings)


def test_a_token_is_renewed_early_and_used_to_its_end_while_the_service_is_down(monkeypatch):
    answers = iter([tokens.Token("a", 100), tokens.Token("b", 100)])

    def issue():
        if answer := next(answers, None):
            return answer
        raise UnreachableError("down")

    def at(seconds):
        monkeypatch.setattr(tokens, "time", type("Clock", (), {"monotonic": lambda: seconds}))
        return asyncio.run(cache.token())

    cache = tokens.TokenCache(issue, {})
    assert [at(seconds) for seconds in (0, 79, 80, 179)] == ["a", "a", "b", "b"]
    with pytest.raises(OSError, match="down"):
        at(180)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"client_secret": None}, "FLEETFUSE_SASL_OAUTHBEARER_CLIENT_SECRET"),
        ({"client_id": None}, "sasl_oauthbearer_client_id"),
        ({"client_secret_file": "nowhere"}, "cannot read sasl_oauthbearer_client_secret_file"),
        ({"extensions": "a=b\x01auth=c"}, "NAME=VALUE"),
        ({"token_endpoint_url": "file:///token"}, "token_endpoint_url"),
        ({"token_endpoint_url": "http://fleet:horse@127.0.0.1/token"}, "token_endpoint_url"),
        ({}, "cannot reach the token service"),
    ],
)
def test_a_login_that_cannot_work_names_its_cause(changes, words):
    with pytest.raises(FleetfuseError, match=words) as caught:
        token(oauth(f"http://127.0.0.1:{free_port()}/token", **changes))
    assert "horse" not in str(caught.value)


@pytest.fixture
def dummy_aws(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "dummy")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


def test_a_token_for_msk_is_signed_for_the_brokers_region(dummy_aws):
    """Signing needs no connection, and none is made."""
    signed = tokens.MskIam("b-1.fleet.abc.c2.kafka.eu-west-1.amazonaws.com:9098")()

    url = urlsplit(base64.urlsafe_b64decode(signed.value + "==").decode())
    assert parse_qs(url.query)["Action"] == ["kafka-cluster:Connect"]
    assert "/eu-west-1/kafka-cluster/" in parse_qs(url.query)["X-Amz-Credential"][0]
    assert 800 < signed.life_seconds <= 900


def test_msk_says_what_it_lacks(dummy_aws, monkeypatch):
    settings = load_settings(security_protocol="SASL_SSL", sasl_mechanism="AWS_MSK_IAM")
    with pytest.raises(InputError, match="set AWS_REGION"):
        token(settings)

    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(InputError, match=r"pip install '.\[msk\]'"):
        tokens.MskIam("127.0.0.1:9098")()
