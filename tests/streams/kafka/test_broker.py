import socket

import pytest

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.kafka.broker import HOST, LocalBroker, free_port
from tests.harness.cluster import require_kafka


def test_a_free_port_goes_only_to_whoever_asks_for_it():
    ports = [free_port() for _ in range(50)]
    given = set()
    for _ in range(3000):  # without the reservation, about 20 of these would be among them
        with socket.create_server((HOST, 0)) as other:
            given.add(other.getsockname()[1])
    assert not given.intersection(ports)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((HOST, ports[0]))
    socket.create_server((HOST, ports[0])).close()


def test_a_broker_that_cannot_open_a_further_listener_does_not_count_as_started(tmp_path):
    require_kafka()
    with socket.socket() as taken:
        taken.bind((HOST, 0))
        properties = {
            "listeners": f"OTHER://{HOST}:{taken.getsockname()[1]}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
            "OTHER:PLAINTEXT",
        }
        broker = LocalBroker(tmp_path, 0, properties)
        with pytest.raises(FleetfuseError, match="Kafka did not start"), broker:
            pass
    assert "Address already in use" in broker.log.read_text()
