"""The URL, the variables and the profile that lead to S3."""

import sys
from datetime import timedelta

import pytest

import fleetfuse as api
from fleetfuse.streams.store.objects import Store


@pytest.mark.parametrize(
    "url",
    [
        "s3://KEY:SECRET@{}/store",
        "s3://KEY:SECRET/SECRET+1@{}/store",
        "s3://{}/store?secret_key=SECRET",
        "s3://{}/store#SECRET",
        "s3a://KEY:SECRET@{}/store",
        "https://KEY:SECRET@127.0.0.1/{}",
    ],
)
def test_a_url_with_a_secret_is_refused_and_not_repeated(bucket, cli, tmp_path, url):
    url = url.format(bucket.name)
    for command in (
        ["vehicle", "show", "v1", "--store", url],
        ["backfill", "--name", "b", "--store", url],
        ["report", url, "--out", tmp_path / "page.html"],
    ):
        assert "SECRET" not in cli(*command, status=2)
    assert bucket.names() == []


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("AWS_ENDPOINT_URL", "127.0.0.1:{}"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:{} "),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:port"),
        ("AWS_ACCESS_KEY_ID", "dummy\n"),
        ("AWS_SESSION_TOKEN", "dummy\n"),
    ],
)
def test_a_variable_that_cannot_be_used_is_named(bucket, monkeypatch, name, value):
    monkeypatch.setenv(name, value.format(bucket.server.http.server_port))

    with pytest.raises(api.InputError, match=name):
        Store(bucket.url).get("a")


def test_the_endpoint_for_s3_alone_may_be_plain_http(bucket, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", bucket.server.endpoint)

    assert Store(bucket.url, patience=0).create("a", b"1")


@pytest.fixture
def profile(bucket, monkeypatch, tmp_path):
    """Dummy keys and the loopback endpoint, in a profile and nowhere else."""
    from fleetfuse.streams.store import s3

    keys = "aws_access_key_id = from-profile\naws_secret_access_key = dummy\n"
    (tmp_path / "config").write_text(
        f"[profile fleet]\nregion = eu-west-1\nendpoint_url = {bucket.server.endpoint}\n{keys}"
        "[profile broken]\ncredential_process = sh -c 'echo SECRET >&2; exit 1'\n"
    )
    for name in bucket.environment:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_PROFILE", "fleet")
    # Checked before any request, which would otherwise leave this machine.
    options = s3.options()
    assert options["endpoint"] == bucket.server.endpoint
    assert options["credential_provider"]()["access_key_id"] == "from-profile"


def test_a_profile_gives_keys_region_and_endpoint(bucket, written, profile):
    bucket.upload(written, only=["solutions"])
    bucket.server.requests.clear()

    assert api.best_track(bucket.url).collect().height > 1000
    signatures = {request.headers["Authorization"] for request in bucket.server.requests}
    assert all("=from-profile/" in each and "/eu-west-1/" in each for each in signatures)


def test_variables_come_before_a_profile(bucket, profile, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "us-east-2")
    Store(bucket.url).get("a")
    assert "/us-east-2/" in bucket.server.requests[-1].headers["Authorization"]

    for name, value in bucket.environment.items():
        monkeypatch.setenv(name, value)
    Store(bucket.url).get("a")
    assert "=dummy/" in bucket.server.requests[-1].headers["Authorization"]


@pytest.mark.parametrize("name", ["unknown", "broken"])
def test_a_profile_that_gives_no_keys_is_named(bucket, profile, monkeypatch, name):
    monkeypatch.setenv("AWS_PROFILE", name)

    with pytest.raises(api.FleetfuseError, match=f"AWS_PROFILE '{name}'") as caught:
        Store(bucket.url)
    assert "SECRET" not in str(caught.value)


def test_keys_are_renewed_and_a_failure_to_do_so_is_explained(bucket, profile, monkeypatch):
    monkeypatch.setattr("fleetfuse.streams.store.s3.PROFILE_KEYS_LAST", timedelta(0))
    store = Store(bucket.url, patience=0)
    store.put("a", b"1")

    def fail(_):
        raise RuntimeError("SECRET")

    monkeypatch.setattr("botocore.credentials.Credentials.get_frozen_credentials", fail)
    with pytest.raises(api.FleetfuseError, match="check the credentials") as caught:
        store.get("a")
    assert "SECRET" not in str(caught.value)


def test_a_profile_without_boto3_says_what_to_install(bucket, profile, monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)

    with pytest.raises(api.FleetfuseError, match=r"pip install '\.\[aws\]'"):
        Store(bucket.url)
