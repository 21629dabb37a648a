"""Bearer tokens for SASL OAUTHBEARER: from an OIDC provider, or signed for Amazon MSK."""

import asyncio
import base64
import contextlib
import http.client
import json
import os
import re
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode, urlsplit

from aiokafka.abc import AbstractTokenProvider

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.kafka.errors import ConnectError, UnreachableError
from fleetfuse.streams.runtime import logs

REQUEST_SECONDS = 3.0  # for the provider to answer; a whole login has 8 s
RENEW_AFTER = 0.8  # of a token's life, as in Kafka's own client
RETRY_SECONDS = 1.0  # between requests to a provider that fails
UNSTATED_LIFE_SECONDS = 60.0  # assumed of a token whose provider gives no expiry
MOST_ANSWER_BYTES = 2**20  # read from the provider, so that a wrong URL cannot fill memory
_BEARER = re.compile(r"[\w.~+/-]+=*", re.ASCII)  # RFC 6750, section 2.1
_EXTENSION = re.compile(r"([A-Za-z]+)=([ -~]+)")  # RFC 7628, section 3.1
_MSK_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


class Token(NamedTuple):
    value: str
    life_seconds: float


class NoTokenError(OSError):
    """aiokafka survives an `OSError` as a failed connection, and dies of any other kind."""

    def __init__(self, cause: FleetfuseError) -> None:
        super().__init__(str(cause))
        self.cause = cause


class TokenCache(AbstractTokenProvider):  # type: ignore[misc]
    """Gives every new connection the same token until most of its life has passed.

    aiokafka cannot log in again on an open connection. The broker closes one whose token has
    expired, and the client then connects again and repeats its request.
    """

    def __init__(self, issue: Callable[[], Token], extensions: Mapping[str, str]) -> None:
        self._issue, self._extensions = issue, dict(extensions)
        self._lock = threading.Lock()
        self._value, self._failure = "", FleetfuseError()
        self._renew_at = self._expires_at = 0.0

    def extensions(self) -> dict[str, str]:
        return self._extensions

    async def token(self) -> str:
        return await asyncio.to_thread(self._current)

    def _current(self) -> str:
        with self._lock:
            if time.monotonic() >= self._renew_at:
                self._renew()
            if time.monotonic() >= self._expires_at:
                raise NoTokenError(self._failure)
            return self._value

    def _renew(self) -> None:
        asked_at = time.monotonic()
        try:
            self._value, life_seconds = self._issue()
        except FleetfuseError as error:
            self._failure, self._renew_at = error, time.monotonic() + RETRY_SECONDS
            if self._value:  # else the command's start fails with this message
                logs.warning("token_not_renewed", detail=str(error))
        else:
            self._renew_at = asked_at + RENEW_AFTER * life_seconds
            self._expires_at = asked_at + life_seconds
            self._failure = UnreachableError("the token for Kafka had expired when it came")


def parse_extensions(text: str | None) -> dict[str, str]:
    found = [_EXTENSION.fullmatch(pair.strip()) for pair in text.split(",")] if text else []
    if not all(found):
        raise InputError("write sasl_oauthbearer_extensions as NAME=VALUE, with commas between")
    return {match[1]: match[2] for match in found if match}


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would carry the secret to an address that the user did not name."""

    def redirect_request(self, *_: Any) -> None:
        return None


@dataclass(frozen=True)
class ClientCredentials:
    """OAuth's client credentials grant: RFC 6749, section 4.4."""

    url: str
    client_id: str
    secret: str = field(repr=False)
    scope: str | None
    audience: str | None
    ca_file: os.PathLike[str] | None  # trusted as well as the system's authorities

    def __call__(self) -> Token:
        status, answer = self._post(secret_in_form=False)
        if status in (400, 401):  # providers take the secret in one of two places
            status, answer = self._post(secret_in_form=True)
        value = answer.get("access_token")
        if status == 200 and isinstance(value, str) and _BEARER.fullmatch(value):
            return Token(value, _life_seconds(value, answer.get("expires_in")))
        # Only the standard's own words are repeated, since an answer may echo the request.
        code = re.fullmatch(r"(invalid|unauthorized|unsupported)_[a-z_]+", str(answer.get("error")))
        said = f"HTTP {status}{f', {code[0]}' if code else ''}"
        if status >= 500 or status == 429:
            raise UnreachableError(f"the token service at {self._host()} failed: {said}")
        raise ConnectError(
            f"the token service at {self._host()} gave {self.client_id!r} no token ({said}); "
            "check sasl_oauthbearer_token_endpoint_url, and the client's id, secret and scope"
        )

    def _host(self) -> str:
        return urlsplit(self.url).netloc.rpartition("@")[2]

    def _post(self, secret_in_form: bool) -> tuple[int, dict[str, Any]]:
        form = {"grant_type": "client_credentials", "scope": self.scope, "audience": self.audience}
        headers = {"Accept": "application/json"}
        if secret_in_form:
            form |= {"client_id": self.client_id, "client_secret": self.secret}
        else:
            pair = f"{quote_plus(self.client_id)}:{quote_plus(self.secret)}"
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        body = urlencode({name: value for name, value in form.items() if value}).encode()
        try:
            try:
                reply = self._opener().open(
                    urllib.request.Request(self.url, body, headers), timeout=REQUEST_SECONDS
                )
            except urllib.error.HTTPError as refusal:
                reply = refusal
            with reply:
                return reply.status, _json_object(reply.read(MOST_ANSWER_BYTES))
        except (OSError, http.client.HTTPException, ValueError) as error:
            reason = getattr(error, "reason", error)
            cause = reason if isinstance(reason, OSError | str) else type(reason).__name__
            raise UnreachableError(
                f"cannot reach the token service at {self._host()}: {cause}; "
                "check sasl_oauthbearer_token_endpoint_url"
            ) from None

    def _opener(self) -> urllib.request.OpenerDirector:
        context = ssl.create_default_context()
        if self.ca_file:
            context.load_verify_locations(self.ca_file)
        return urllib.request.build_opener(
            _NoRedirects, urllib.request.HTTPSHandler(context=context)
        )


def _json_object(content: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(parsed := json.loads(content), dict):
            return parsed
    return {}


def _life_seconds(token: str, expires_in: Any) -> float:
    """As the provider says, or else as the token itself does."""
    with contextlib.suppress(TypeError, ValueError):
        return float(expires_in)
    with contextlib.suppress(LookupError, TypeError, ValueError):
        claims = _json_object(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        return float(claims["exp"]) - time.time()
    return UNSTATED_LIFE_SECONDS


@dataclass(frozen=True)
class MskIam:
    """A token signed with the AWS credentials that boto3 finds."""

    bootstrap_servers: str

    def __call__(self) -> Token:
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise InputError(
                "AWS_MSK_IAM needs the msk extra: in the checkout, run pip install '.[msk]'"
            ) from None
        region = self._region()
        try:
            value, expires_ms = MSKAuthTokenProvider.generate_auth_token(region)
        except Exception as error:  # botocore's, of many kinds
            raise ConnectError(
                f"cannot sign a token for MSK ({type(error).__name__}); check the AWS credentials"
            ) from None
        return Token(value, expires_ms / 1000 - time.time())

    def _region(self) -> str:
        if named := _MSK_HOST.search(self.bootstrap_servers):
            return named[1]
        if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
            return region
        raise InputError("the brokers' names do not show MSK's region; set AWS_REGION")
