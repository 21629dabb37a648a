"""Structured logs: an event's fixed name, and its particulars as fields."""

import contextlib
import json
import logging
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

BURST = 10  # lines of one cause in each period
PERIOD = 60.0  # s
MOST_CAUSES = 1000  # that the rate limit remembers, which bounds its memory

_logger = logging.getLogger("fleetfuse")
_NOWHERE = logging.NullHandler()


def info(event: str, **fields: Any) -> None:
    _logger.info(event, extra={"fields": fields})


def warning(event: str, **fields: Any) -> None:
    _logger.warning(event, extra={"fields": fields})


def error(event: str, **fields: Any) -> None:
    _logger.error(event, extra={"fields": fields})


_silenced: list[str] = []  # a name once for each block that is under way


@contextlib.contextmanager
def silenced(name: str) -> Iterator[None]:
    """Drop a library's log lines. Blocks may overlap, as those of two tasks do."""
    logger = logging.getLogger(name)
    _silenced.append(name)
    logger.addHandler(_NOWHERE)
    logger.propagate = False
    try:
        yield
    finally:
        _silenced.remove(name)
        if name not in _silenced:
            logger.removeHandler(_NOWHERE)
            logger.propagate = True


class RateLimit(logging.Filter):
    """Lets a burst of each cause through, then says how many lines it held back."""

    def __init__(self) -> None:
        super().__init__()
        self._causes: dict[tuple[str, Any], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        fields = record.__dict__.setdefault("fields", {})
        if record.levelno < logging.WARNING:
            return True
        cause, now = (str(record.msg), fields.get("reason")), time.monotonic()
        start, count = self._causes.get(cause, (now, 0))
        if now - start > PERIOD:
            if count > BURST:
                fields["suppressed"] = count - BURST
            start, count = now, 0
        if len(self._causes) > MOST_CAUSES:
            self._causes.clear()
        self._causes[cause] = start, count + 1
        return count < BURST


class Formatter(logging.Formatter):
    """One line for each event. Users' text is always quoted, so it cannot forge a line."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, event = record.levelname.lower(), record.getMessage()
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["exception"] = repr(record.exc_info[1])
        if self._as_json:
            return json.dumps({"time": when, "level": level, "event": event, **fields}, default=str)
        pairs = (f"{name}={json.dumps(value, default=str)}" for name, value in fields.items())
        return " ".join([when[11:19], level, event, *pairs])


def configure(level: str, form: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Formatter(form == "json" or (form == "auto" and not sys.stderr.isatty())))
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    _logger.setLevel(level.upper())
    # Its debug lines hold whole requests, and so passwords; its errors are mostly retries.
    logging.getLogger("aiokafka").setLevel(
        logging.WARNING if level == "debug" else logging.CRITICAL
    )
