"""A single Apache Kafka broker on loopback, for a small fleet, the demo and tests."""

import asyncio
import base64
import ctypes
import functools
import hashlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

from fleetfuse.fusion.jit.cache import user_cache
from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.kafka import topics
from fleetfuse.streams.runtime.settings import Settings

HOST = "127.0.0.1"
POM = Path(__file__).with_name("broker-pom.xml")
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
JAVA_OPTIONS = ("-Xmx768m", "-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
START_SECONDS = 120.0
PR_SET_PDEATHSIG = 1


class NoBrokerError(FleetfuseError):
    """This machine cannot run a local Kafka."""


def free_port() -> int:
    """A port that nothing listens on, and that the system gives to nobody else for a minute.

    Java takes seconds to start listening. Until then a closed connection lingers on the port, in
    TIME_WAIT, so that only a server which asks for it by number gets it.
    """
    with socket.create_server((HOST, 0)) as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()  # the end that closes first is the one that lingers
        return int(probe.getsockname()[1])


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    for java in filter(
        None, (shutil.which("java"), home and shutil.which("java", path=f"{home}/bin"))
    ):
        answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
        version = re.search(r'version "(\d+)', answer.stderr)
        if version and int(version[1]) >= 17:
            return java
    raise NoBrokerError("a local Kafka needs Java 17 or later, and none was found")


def _jar_folder() -> Path:
    return user_cache("kafka") / hashlib.sha256(POM.read_bytes()).hexdigest()[:16]


def _fetch_jars(folder: Path, meanwhile: Callable[[], object]) -> None:
    """Maven works in a draft folder, so a fetch that is interrupted leaves nothing behind."""
    if (maven := shutil.which("mvn")) is None:
        raise NoBrokerError("a local Kafka needs Maven (mvn) to fetch it, and none was found")
    print("Fetching Apache Kafka with Maven, once.", file=sys.stderr)
    with (
        tempfile.TemporaryDirectory(dir=folder.parent) as draft,
        Path(draft, "maven.log").open("w+", errors="replace") as log,
    ):
        shutil.copy(POM, Path(draft, "pom.xml"))
        command = [maven, "--quiet", "--batch-mode", COPY_JARS, "-DoutputDirectory=jars"]
        with subprocess.Popen(
            command, cwd=draft, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        ) as fetching:
            try:
                meanwhile()
                fetching.wait()
            finally:
                fetching.kill()
        if fetching.returncode:
            log.seek(0)
            lines = log.read().strip().splitlines()
            raise NoBrokerError(
                f"Maven could not fetch Kafka: {lines[0][:300] if lines else 'no output'}"
            )
        try:
            Path(draft, "jars").rename(folder)
        except OSError:
            if not folder.is_dir():  # else another process was quicker
                raise


def kafka_command(while_fetching: Callable[[], object] = lambda: None) -> list[str]:
    """Java with Kafka on its class path. Raises `NoBrokerError`.

    Maven fetches Kafka on this user's first call, and only then is `while_fetching` called.
    """
    java, jars = _java(), _jar_folder()
    if not jars.is_dir():
        _fetch_jars(jars, while_fetching)
    return [java, *JAVA_OPTIONS, "-cp", str(jars / "*")]


def _property(value: object) -> str:
    """As Java reads a properties file: Latin-1 with escapes."""
    units = str(value).encode("utf-16-be")
    codes = (int.from_bytes(units[i : i + 2]) for i in range(0, len(units), 2))
    return "".join(
        chr(code) if 32 <= code < 127 and code != 92 else f"\\u{code:04x}" for code in codes
    )


class LocalBroker:
    """A context manager. Its data outlasts it, so it can be started again."""

    def __init__(
        self,
        data_dir: Path,
        port: int = 0,
        properties: Mapping[str, str] | None = None,
        format_options: Sequence[str] = (),
        inherited: Sequence[int] = (),
    ) -> None:
        """Java keeps the `inherited` file descriptors open, and so holds any locks on them."""
        self.port = port or free_port()
        self.address = f"{HOST}:{self.port}"
        self.process: subprocess.Popen[bytes] | None = None
        self._folder = data_dir.resolve()
        self._properties, self._format_options = dict(properties or {}), format_options
        self._inherited = inherited
        self.log = self._folder / "kafka.log"

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:  # Ctrl-C, for one
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        command = kafka_command()
        try:
            socket.create_server((HOST, self.port)).close()
        except OSError as error:
            raise FleetfuseError(
                f"cannot listen on {self.address}: {error.strerror}; choose another --port"
            ) from None
        config = self._configure()
        with self.log.open("wb") as output:
            if not (self._folder / "data" / "meta.properties").exists():
                cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
                tool = [
                    "kafka.tools.StorageTool",
                    "format",
                    f"--cluster-id={cluster}",
                    "--config",
                    config,
                ]
                formatting = [*command, *tool, *self._format_options]
                subprocess.run(
                    formatting, stdout=output, stderr=output, pass_fds=self._inherited, check=False
                )
            self.process = subprocess.Popen(
                [*command, "kafka.Kafka", config],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is ours to handle, and the broker goes last
                pass_fds=self._inherited,
                preexec_fn=end_with_parent(),  # noqa: PLW1509
            )
        # Kafka opens its listeners one by one, and gives up if any of them fails.
        more_ports = re.findall(rf"{HOST}:([1-9]\d*)", self._properties.get("listeners", ""))
        deadline = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            if all(map(_is_listening, [self.port, *map(int, more_ports)])):
                return
            time.sleep(0.1)
        self.stop()
        raise FleetfuseError(f"Kafka did not start; its log is {self.log}")

    def stop(self) -> None:
        if self.process and self.process.poll() is None:
            self.process.terminate()
            try:
                self.process.wait(20)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()

    def wait(self) -> None:
        if self.process:
            self.process.wait()

    def create_topics(self, settings: Settings, partitions: int | None = None) -> Settings:
        """Gives the settings that reach them."""
        changes = {"bootstrap_servers": self.address, "security_protocol": "PLAINTEXT"}
        settings = settings.model_copy(update=changes)
        asyncio.run(
            topics.create(
                settings.model_copy(update={"connect_seconds": START_SECONDS}), partitions
            )
        )
        return settings

    def _configure(self) -> str:
        if "," in str(self._folder):
            raise InputError(f"Kafka cannot keep its data in {self._folder}, because of the comma")
        # One of several brokers is told the quorum, and finds its own place in it.
        quorum = self._properties.get("controller.quorum.voters", f"1@{HOST}:{free_port()}")
        voters = dict(voter.split("@") for voter in quorum.split(","))
        controller = voters[str(self._properties.get("node.id", 1))]
        more_listeners = self._properties.get("listeners")
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": quorum,
            "controller.listener.names": "CONTROLLER",
            "log.dirs": self._folder / "data",
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "log.cleaner.dedupe.buffer.size": 2**24,
            "log.index.size.max.bytes": 2**20,
            **self._properties,
            "listeners": ",".join(
                filter(
                    None,
                    [f"PLAINTEXT://{self.address}", f"CONTROLLER://{controller}", more_listeners],
                )
            ),
        }
        path = self._folder / "server.properties"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            path.write_text(
                "".join(f"{name}={_property(value)}\n" for name, value in properties.items())
            )
        except OSError as error:
            raise InputError(
                f"cannot keep Kafka's data in {self._folder}: {error.strerror}"
            ) from None
        return str(path)


def end_with_parent() -> Callable[[], object] | None:
    """A `preexec_fn` with which Linux ends a child once the thread that started it is gone."""
    if sys.platform != "linux":
        return None
    return functools.partial(ctypes.CDLL(None).prctl, PR_SET_PDEATHSIG, int(signal.SIGTERM))
