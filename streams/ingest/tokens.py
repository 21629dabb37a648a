"""The vehicles' tokens, which are derived from the secret and stored nowhere.

A token is, in hexadecimal: holder (8 bytes) | generation (2) | HMAC-SHA-256 of both (16)

The holder is a keyed hash of the vehicle's id. So a token is checked before a body is read, even if
only the body names the vehicle. Revoking a token moves its holder to the next generation.
"""

import asyncio
import functools
import hmac
import re
import time

from fleetfuse.schemas.errors import FleetfuseError, InputError, Refusal
from fleetfuse.streams.ingest.decoding import checked_id
from fleetfuse.streams.ingest.revocations import Revocations
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

FORWARDER = ""  # in the place of an id: a server that forwards the fixes of any vehicle
LAST_GENERATION = 0xFFFF
STALE_SECONDS = 60.0  # without a list of the revoked tokens, after which none is trusted
_TOKEN = re.compile(r"([0-9a-f]{16})([0-9a-f]{4})[0-9a-f]{32}")


@functools.lru_cache(maxsize=2**15)  # two for each vehicle that is sending
def _digest(secret: bytes, text: str) -> str:
    return hmac.digest(secret, text.encode(), "sha256").hex()


class Tokens:
    def __init__(self, settings: Settings) -> None:
        if not settings.ingest_secret:
            raise InputError(
                "tokens are derived from a secret; set FLEETFUSE_INGEST_SECRET as it is for ingest"
            )
        self._secret = settings.ingest_secret.get_secret_value().encode(errors="surrogateescape")
        self.revocations = Revocations(settings)
        self._generations = self.revocations.generations()
        self._listed_at = time.monotonic()

    def holder(self, vehicle_id: str) -> str:
        return _digest(self._secret, f"holder {vehicle_id}")[:16]

    def _token(self, holder: str, generation: int) -> str:
        claim = f"{holder}{generation:04x}"
        return claim + _digest(self._secret, f"token {claim}")[:32]

    def current(self, vehicle_id: str) -> str:
        holder = self.holder(vehicle_id)
        return self._token(holder, self._generations.get(holder, 0))

    def revoke(self, vehicle_id: str) -> None:
        holder = self.holder(vehicle_id)
        if (generation := self._generations.get(holder, 0)) >= LAST_GENERATION:
            raise FleetfuseError("this vehicle has used up its tokens; change the secret")
        self.revocations.add(holder, generation)
        self._generations[holder] = generation + 1

    def verify(self, token: str) -> str:
        """The holder of a valid token. Raises `Refusal`, whose words never repeat the token."""
        if not token:
            raise Refusal(
                "no_token", "send the vehicle's token as 'Authorization: Bearer TOKEN' or ?token="
            )
        match = _TOKEN.fullmatch(token)
        holder, generation = (match[1], int(match[2], 16)) if match else ("", 0)
        if not (match and hmac.compare_digest(token, self._token(holder, generation))):
            raise Refusal("bad_token", "the token is wrong; `fleetfuse token ID` prints it")
        oldest = self._generations.get(holder, 0)
        if generation < oldest:
            raise Refusal("revoked_token", "the token is revoked; `fleetfuse token ID` has the new")
        if generation > oldest:  # which proves a revocation that is not listed yet
            self._generations[holder] = generation
        return holder

    @property
    def not_ready(self) -> str:
        is_stale = time.monotonic() - self._listed_at > STALE_SECONDS
        return "the list of revoked tokens cannot be read; send again later" if is_stale else ""

    async def keep_current(self) -> None:
        """A revocation that vanishes from the list, as with its disk, stays in force here."""
        while True:
            await asyncio.sleep(self.revocations.poll_seconds)
            try:
                listed = await asyncio.to_thread(self.revocations.generations)
            except FleetfuseError as error:
                logs.error("revocations_unreadable", detail=str(error))
                continue
            for holder, generation in listed.items():
                self._generations[holder] = max(generation, self._generations.get(holder, 0))
            self._listed_at = time.monotonic()


def token_for(settings: Settings, vehicle_id: str) -> str:
    """The vehicle's valid token."""
    return Tokens(settings).current(checked_id(vehicle_id))
