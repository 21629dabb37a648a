"""The table of alerts."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa

from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.tables import TIME

SCHEMA = pa.schema(
    [
        ("vehicle_id", pa.string()),
        ("time", TIME),
        *((name, pa.string()) for name in ("alert_id", "kind", "state", "severity", "detail")),
    ]
)


class AlertRow(NamedTuple):
    vehicle_id: str
    time_us: int
    alert_id: str
    kind: str
    state: str
    severity: str
    detail: str


def alert_row(
    vehicle_id: str, time_us: int, raised_us: int, kind: str, state: str, severity: str, detail: str
) -> AlertRow:
    """Raising and clearing share one id, which is the same wherever the drive is processed."""
    alert_id = hashlib.sha256(f"{kind} {raised_us} {vehicle_id}".encode()).hexdigest()[:20]
    return AlertRow(vehicle_id, time_us, alert_id, kind, state, severity, detail)


def to_arrow(rows: Iterable[AlertRow]) -> pa.Table:
    columns: list[Any] = list(zip(*sorted(rows), strict=True)) or [[]] * len(SCHEMA)
    return pa.table(
        [pa.array(c, field.type) for c, field in zip(columns, SCHEMA, strict=True)], SCHEMA.names
    )


def to_json(row: AlertRow) -> bytes:
    return msgspec.json.encode({"time": iso_time(row.time_us), **row._asdict()})
