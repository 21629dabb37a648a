"""What one ingest process costs: a fleet posts over HTTP with tokens, into a real Kafka."""

import asyncio
import ssl
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

from benchmarks.pages import publish, table
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.streams.kafka.broker import LocalBroker
from fleetfuse.streams.simulation import fleet, gateway
from tests.harness import phones
from tests.harness.cluster import Cluster, wait_until
from tests.harness.ingest import IngestProcess, path_of
from tests.harness.managed import certify

VEHICLES = 500  # each has a connection, and waits for one answer before it sends again
ROUNDS = 5  # of equal length; the first warms up


async def post(
    ingest: IngestProcess,
    kind: str,
    bodies: Sequence[bytes],
    count: int,
    context: ssl.SSLContext | None,
    after_round: Callable[[], None],
) -> None:
    async def vehicle(name: str) -> None:
        async with connecting:  # hundreds of TLS handshakes at once could outlast their deadline
            address = "127.0.0.1", ingest.http_port
            reader, writer = await asyncio.open_connection(*address, ssl=context)
        head = (
            f"POST {path_of(name, kind)} HTTP/1.1\r\nHost: localhost\r\n"
            f"Authorization: Bearer {ingest.token(name)}\r\nContent-Length: %d\r\n\r\n"
        ).encode()
        for _ in range(ROUNDS):
            for number in range(count // ROUNDS // VEHICLES):
                body = bodies[number % len(bodies)]
                writer.write(head % len(body) + body)
                answer = await reader.readuntil(b"\r\n\r\n")
                assert answer.startswith(b"HTTP/1.1 200 OK\r\nContent-Length: 0"), answer
            if await finished.wait() == 0:
                after_round()
        writer.close()

    connecting, finished = asyncio.Semaphore(20), asyncio.Barrier(VEHICLES)
    await asyncio.gather(*(vehicle(f"van-{number}") for number in range(VEHICLES)))


def measure(
    cluster: Cluster, kind: str, bodies: Sequence[bytes], count: int, certificate: Path | None
) -> list[str]:
    ingest = IngestProcess(cluster, **({"ingest_cert_file": certificate} if certificate else {}))
    wait_until(lambda: ingest.metric("ingest_ready"), "ingest")
    process, marks = psutil.Process(ingest.process.pid), []

    def mark() -> None:
        marks.append((sum(process.cpu_times()[:2]), time.monotonic(), process.memory_info().rss))

    context = ssl.create_default_context(cafile=certificate) if certificate else None
    asyncio.run(post(ingest, kind, bodies, count, context, mark))
    assert ingest.metric("ingest_accepted_total") == count
    ingest.stop()
    cpu_seconds, seconds, _ = (
        last - first for first, last in zip(marks[0], marks[-1], strict=True)
    )
    timed = count - count // ROUNDS
    return [
        f"{sum(map(len, bodies)) / len(bodies):,.0f}",
        f"{count:,}",
        f"{timed / cpu_seconds:,.0f}",
        f"{timed / seconds:,.0f}",
        ", ".join(f"{memory / 1e6:.0f}" for *_, memory in marks),
    ]


def main() -> None:
    drive = simulate_drive(1, 60)
    network = gateway.Network(message_seconds=gateway.FRAME_SECONDS, frames=True)
    sent = gateway.schedule(fleet.as_inputs([("van", drive)]), network)
    frames = [message.value("protobuf") for message in sent][1:-1]
    readings = phones.readings(drive.samples["imu"], drive.samples["gnss"], "android")
    with (
        tempfile.TemporaryDirectory() as name,
        LocalBroker(folder := Path(name)) as broker,
        Cluster(broker, folder) as cluster,
    ):
        certify(folder / "ingest")
        cases = {
            "Frames of 5 s, HTTP": ("frames", frames, 60_000, None),
            "Frames of 5 s, HTTPS": ("frames", frames, 12_500, folder / "ingest.pem"),
            "Sensor Logger, 1 s at 100 Hz, HTTP": (
                "sensorlogger",
                phones.pushes(readings)[1:-1],
                5_000,
                None,
            ),
        }
        rows = [[title, *measure(cluster, *case)] for title, case in cases.items()]
    header = ["Requests", "Bytes each", "Sent", "Per CPU-second", "Per second"]
    publish("ingest.md", "speed", table([*header, "MB of memory after each fifth"], rows))


if __name__ == "__main__":
    main()
