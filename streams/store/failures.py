"""What a failed request means, in words that are safe to log.

obstore's text holds the request's URL and the answer's body, and either may hold a token. So only
fields of a known, harmless shape are taken from it.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

_STATUS = re.compile(r"status code: (\d{3})")
_CODE = re.compile(r"(?:<Code>|\(code: )([A-Za-z0-9.]{1,64})[<)]")
_REQUEST_ID = re.compile(r"<RequestId>([\w-]{1,64})<")
_SYSTEM_ERROR = re.compile(r'Os \{\s*code: \d+,\s*kind: \w+,\s*message: "([\w ]+)"')

_CHECK_KEYS = "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
_CHECK_REGION = "set AWS_REGION to the bucket's region"
_CHECK_ENDPOINT = "check the network and AWS_ENDPOINT_URL"
_CURES = {
    "AccessDenied": "check this user's permissions against docs/s3.md",
    "AuthorizationHeaderMalformed": _CHECK_REGION,
    "ExpiredToken": "renew the credentials",
    "InvalidAccessKeyId": _CHECK_KEYS,
    "InvalidToken": "check AWS_SESSION_TOKEN",
    "NoSuchBucket": "create the bucket, or check --store",
    "NotImplemented": "the provider needs conditional writes, and all else in docs/s3.md",
    "RequestTimeTooSkewed": "set this machine's clock",
    "SignatureDoesNotMatch": _CHECK_KEYS,
}
_USUAL_CODES = {403: "AccessDenied", 501: "NotImplemented"}
_BUSY_STATUSES = (408, 409, 429)  # the 4xx that may pass, as most 5xx do


class Failure(NamedTuple):
    cause: str
    cure: str = ""
    lasting: bool = False  # another try would meet it too

    def __str__(self) -> str:
        return f"{self.cause}; {self.cure}" if self.cure else self.cause


_NO_ANSWER = Failure("no answer in time", _CHECK_ENDPOINT)

# Failures without an HTTP status, by a phrase in obstore's text. The first that matches counts.
_BY_PHRASE = {
    "Received redirect without LOCATION": Failure("301 PermanentRedirect", _CHECK_REGION, True),
    "kind: Timeout": _NO_ANSWER,
    "TimedOut": _NO_ANSWER,
    "dns error": Failure("the host's name is unknown", _CHECK_ENDPOINT),
    "InvalidCertificate": Failure("its TLS certificate is not trusted", _CHECK_ENDPOINT, True),
    "HTTP error": Failure("the connection failed", _CHECK_ENDPOINT),
}
# The requests with which obstore fetches keys, when it has been given none.
_KEY_REQUESTS = ("/latest/api/token", "/latest/meta-data/", "AssumeRoleWithWebIdentity")


def _field(pattern: re.Pattern[str], text: str) -> str:
    return match[1] if (match := pattern.search(text)) else ""


@contextmanager
def unless_missing() -> Iterator[None]:
    """Ends quietly at a missing object, but not at a missing bucket, which obstore calls alike."""
    try:
        yield
    except FileNotFoundError as error:
        if _field(_CODE, str(error)) == "NoSuchBucket":
            raise


def of_disk(error: Exception) -> Failure:
    return Failure(str(error).splitlines()[0])


def of_s3(error: Exception) -> Failure:
    if isinstance(error, TimeoutError):
        return _NO_ANSWER
    text = str(error)
    status, code = _field(_STATUS, text), _field(_CODE, text)
    if any(request in text for request in _KEY_REQUESTS):
        cause = " ".join(filter(None, ("no credentials were found", status, code)))
        return Failure(cause, "set AWS_ACCESS_KEY_ID or AWS_PROFILE, or check the machine's role")
    if status or code:
        return _of_answer(int(status or 0), code, _field(_REQUEST_ID, text))
    if reason := _field(_SYSTEM_ERROR, text):
        return Failure(reason, _CHECK_ENDPOINT)
    unknown = Failure(type(error).__name__, "check the credentials and AWS_ENDPOINT_URL")
    return next((failure for phrase, failure in _BY_PHRASE.items() if phrase in text), unknown)


def _of_answer(status: int, code: str, request_id: str) -> Failure:
    """The answer to a HEAD has no code. A delete or copy may fail with no status but 200."""
    cause = " ".join(map(str, filter(None, (status, code, request_id and f"(id {request_id})"))))
    cure = _CURES.get(code or _USUAL_CODES.get(status, ""))
    refused = status // 100 == 4 and status not in _BUSY_STATUSES and code != "RequestTimeout"
    return Failure(cause, cure or ("" if refused else "try again later"), refused or bool(cure))
