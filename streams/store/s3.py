"""Reaching S3: the URL, the `AWS_*` variables and a profile.

No message here repeats a URL or a variable, because a faulty one may hold a secret.
"""

import os
import re
from datetime import timedelta
from typing import Any, NamedTuple

from obstore.exceptions import BaseError
from obstore.store import S3Store

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.runtime.settings import STORE_URL_ADVICE

SILENCE_SECONDS = 15.0  # without a byte, after which a request has failed
REQUEST_SECONDS = 120.0  # for a whole request, which may be a large upload
# botocore hands out keys that last 10 minutes or more, so obstore must ask again before that.
PROFILE_KEYS_LAST = timedelta(minutes=9)

ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
HEADER_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")

_URL = re.compile(r"s3://[A-Za-z0-9._-]+(/[^?#]*)?")
_ENDPOINT = re.compile(r"https?://([\w.-]+|\[[\w:.]+\])(:\d{1,5})?(/[!-~]*)?", re.ASCII)


class Clients(NamedTuple):
    usual: S3Store
    bulk: S3Store  # for large uploads and copies, during which a healthy S3 says nothing


def connect(url: str) -> Clients:
    """Sends no request to S3."""
    if not _URL.fullmatch(url):
        raise InputError(STORE_URL_ADVICE)
    common = options()
    plain_http = common.get("endpoint", "").startswith("http://")

    def client(**limits: timedelta) -> S3Store:
        client_options: Any = {"allow_http": plain_http, **limits}
        return S3Store.from_url(
            url,
            client_options=client_options,
            # For a kept connection that the server has closed. `Store` does the other tries.
            retry_config={"max_retries": 1, "retry_timeout": timedelta(seconds=10)},
            **common,
        )

    timeout = timedelta(seconds=REQUEST_SECONDS)
    try:
        return Clients(
            client(timeout=timeout, read_timeout=timedelta(seconds=SILENCE_SECONDS)),
            client(timeout=timeout),
        )
    except (BaseError, ValueError) as error:
        raise InputError(f"cannot use {url} as the store: {str(error).splitlines()[0]}") from None


def options() -> dict[str, Any]:
    """obstore's options. It reads the variables itself but panics at a bad one, so check them."""
    for name in HEADER_VARIABLES:
        if not re.fullmatch("[!-~]*", os.environ.get(name, "")):
            raise InputError(f"{name} holds a space, a line break or the like; remove it")
    found: dict[str, Any] = {"conditional_put": "etag"}
    if (profile := os.environ.get("AWS_PROFILE")) and not os.environ.get("AWS_ACCESS_KEY_ID"):
        found |= _of_profile(profile)
    if variable := next(filter(os.environ.get, ENDPOINT_VARIABLES), None):
        found["endpoint"] = os.environ[variable]
    if "endpoint" in found and not _ENDPOINT.fullmatch(found["endpoint"]):
        raise InputError(f"write {variable or 'endpoint_url'} as https://HOST or http://HOST:PORT")
    return found


def _of_profile(profile: str) -> dict[str, Any]:
    try:
        import boto3  # type: ignore[import-untyped, unused-ignore]
        from obstore.auth.boto3 import Boto3CredentialProvider
    except ImportError:
        raise FleetfuseError(
            "AWS_PROFILE needs boto3; in the checkout, run pip install '.[aws]', or unset it"
        ) from None
    try:
        session = boto3.Session(profile_name=profile, region_name=os.environ.get("AWS_REGION"))
        provider = Boto3CredentialProvider(session, ttl=PROFILE_KEYS_LAST)
        provider()
        endpoint = session.client("s3").meta.endpoint_url
    except Exception as error:  # its text may hold all that a credential_process printed
        raise FleetfuseError(
            f"AWS_PROFILE {profile!r} gives no credentials ({type(error).__name__}); "
            "`aws sts get-caller-identity` says why"
        ) from None
    # obstore finds AWS's own endpoints itself, and then heeds its variables about them.
    elsewhere = {} if endpoint.endswith(".amazonaws.com") else {"endpoint": endpoint}
    return {"credential_provider": provider, **elsewhere}
