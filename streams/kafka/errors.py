"""What can go wrong between fleetfuse and Kafka, each with its cause and cure."""

from aiokafka import errors as kafka

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.runtime.settings import Settings

ACL_HINT = "docs/kafka.md lists the ACLs that each command needs"


class ConnectError(FleetfuseError):
    """Kafka cannot be used now. It ends a command's start, but a running worker tries again."""


class UnreachableError(ConnectError):
    """No broker answered. Unlike a refused login, this may pass with no change on our side."""


class CredentialsError(ConnectError, InputError):
    """A password, key or certificate cannot be read."""


def explain(error: kafka.KafkaError, settings: Settings) -> FleetfuseError:
    """One of aiokafka's errors as a message for the user."""
    if isinstance(error, kafka.GroupAuthorizationFailedError):
        return FleetfuseError(f"Kafka denies access to the group {settings.group_id}; {ACL_HINT}")
    if isinstance(error, kafka.TopicAuthorizationFailedError):
        topic = error.args[0] if error.args else "a topic"
        return FleetfuseError(
            f"Kafka denies access to {getattr(topic, 'topic', topic)}; {ACL_HINT}"
        )
    if isinstance(error, kafka.InvalidSessionTimeoutError):
        return FleetfuseError(
            f"Kafka does not allow a session timeout of {settings.session_timeout_seconds:g} s; "
            "set session_timeout_seconds between the broker's group.min.session.timeout.ms and "
            "group.max.session.timeout.ms"
        )
    if isinstance(error, kafka.InconsistentGroupProtocolError):
        return FleetfuseError(
            f"another application uses the group {settings.group_id}; choose another group_id"
        )
    return UnreachableError(f"Kafka at {settings.bootstrap_servers} failed a request: {error}")
