"""What keeps one sender from using up a process: a rate for each vehicle, and a cap on bytes."""

import time
from collections import Counter

from fleetfuse.schemas.errors import Refusal

REQUEST_BYTES = 2**16  # a body counts as one more request for each of these
FEWEST_TO_PRUNE = 4096  # vehicles
SENDER_SHARE = 0.25  # of the buffer, that the holder of one token may take


class Deferral(Refusal):
    """A message that is welcome later."""

    def __init__(self, reason: str, detail: str, seconds: float) -> None:
        super().__init__(reason, detail)
        self.seconds = seconds


class RateLimit:
    """A token bucket for each vehicle, kept as the time at which it will be full again."""

    def __init__(self, rate: float, burst: int) -> None:
        self._rate, self._burst_seconds = rate, (burst - 1) / rate
        self._full_at: dict[str, float] = {}
        self._prune_from = FEWEST_TO_PRUNE

    def __len__(self) -> int:
        return len(self._full_at)

    def charge(self, vehicle_id: str, size: int) -> None:
        """Raises `Deferral`. A large body may overdraw, since it could otherwise never pass."""
        now = time.monotonic()
        full_at = max(self._full_at.get(vehicle_id, now), now)
        if (wait := full_at - now - self._burst_seconds) > 0:
            detail = f"this vehicle sends over {self._rate:g} requests a second; send again later"
            raise Deferral("too_fast", detail, wait)
        self._full_at[vehicle_id] = full_at + (1 + size // REQUEST_BYTES) / self._rate
        if len(self._full_at) >= self._prune_from:
            self._full_at = {name: at for name, at in self._full_at.items() if at > now}
            self._prune_from = max(FEWEST_TO_PRUNE, 2 * len(self._full_at))


class Buffer:
    """Counts the bytes that have arrived and are not yet safe."""

    def __init__(self, capacity: float) -> None:
        self._capacity, self.used = capacity, 0
        self._by_holder: Counter[str] = Counter()

    def take(self, holder: str, size: int) -> None:
        """Raises `Deferral`. The holder is empty where there are no tokens."""
        held = self._by_holder[holder]
        is_greedy = holder and held and held + size > self._capacity * SENDER_SHARE
        if is_greedy or self.used + size > self._capacity:
            raise Deferral("busy", "too many bytes are waiting for Kafka; send again later", 1.0)
        self._by_holder[holder] = held + size
        self.used += size

    def release(self, holder: str, size: int) -> None:
        self.used -= size
        self._by_holder[holder] -= size
        if not self._by_holder[holder]:
            del self._by_holder[holder]
