"""Writing ROS messages as each kind of bag."""

import numpy as np
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

ROS1, ROS2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_HUMBLE)
START_NS = 1_741_082_400 * 10**9
DELAY_NS = 30_000_000  # from a message's stamp until it is recorded


def _new(kind, *fields):
    package, name = kind.split("/")
    return ROS1.types[f"{package}/msg/{name}"](*fields)


def _header(time_ns, frame):
    stamp = _new("builtin_interfaces/Time", *divmod(time_ns, 10**9))
    return _new("std_msgs/Header", 0, stamp, frame)


def _vector(values):
    return _new("geometry_msgs/Vector3", *(values or (0.0, 0.0, 0.0)))


def imu(time_ns, accel=(0.1, 0.2, 9.8), gyro=(0.01, 0.02, 0.03)):
    """A sensor that is None is flagged as absent."""
    fields = [_new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), np.zeros(9)]
    for values in (gyro, accel):
        fields += [_vector(values), np.array([0.0 if values else -1.0] + [0.0] * 8)]
    return _new("sensor_msgs/Imu", _header(time_ns, "imu"), *fields)


def fix(time_ns, lat, status=0, variances=(1.0, 7.0, 9.0), covariance_type=2):
    state = _new("sensor_msgs/NavSatStatus", status, 1)
    fields = state, lat, 11.0, 512.5, np.diag(variances).ravel(), covariance_type
    return _new("sensor_msgs/NavSatFix", _header(time_ns, "gps"), *fields)


def twist(time_ns, forward, sideways=0.0, kind="TwistStamped", frame="base_link"):
    plain = _new("geometry_msgs/Twist", _vector((forward, sideways, 0.0)), _vector(None))
    doubted = _new("geometry_msgs/TwistWithCovariance", plain, np.zeros(36))
    if kind == "Twist":
        return plain
    if kind != "Odometry":
        inner = plain if kind == "TwistStamped" else doubted
        return _new(f"geometry_msgs/{kind}", _header(time_ns, frame), inner)
    place = _new("geometry_msgs/Point", 0.0, 0.0, 0.0)
    pose = _new("geometry_msgs/Pose", place, _new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0))
    pose = _new("geometry_msgs/PoseWithCovariance", pose, np.zeros(36))
    return _new("nav_msgs/Odometry", _header(time_ns, "odom"), frame, pose, doubted)


def text(content):
    return _new("std_msgs/String", content)


def recorded(make, hz, seconds=10):
    """Messages with their times of recording. `make` takes a stamp and a count."""
    stamps = (START_NS + n * 10**9 // hz for n in range(seconds * hz))
    return [(stamp + DELAY_NS, make(stamp, n)) for n, stamp in enumerate(stamps)]


def _in_order(topics):
    rows = [(time_ns, name, message) for name in topics for time_ns, message in topics[name]]
    return sorted(rows, key=lambda row: row[0])


def _write(writer, topics, store, serialize):
    with writer:
        connections = {
            name: writer.add_connection(name, rows[0][1].__msgtype__, typestore=store)
            for name, rows in topics.items()
        }
        for time_ns, name, message in _in_order(topics):
            writer.write(connections[name], time_ns, serialize(message, message.__msgtype__))


def write_ros1(path, topics, compression=None):
    writer = rosbag1.Writer(path)
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    _write(writer, topics, ROS1, ROS1.serialize_ros1)
    return path


def write_ros2(path, topics, storage="SQLITE3", compression=None):
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    _write(writer, topics, ROS2, ROS2.serialize_cdr)
    return path


def write_ros1_mcap(path, topics, compression="LZ4", encoding="ros1"):
    """As `mcap convert` makes it of a ROS 1 bag."""
    with path.open("wb") as file:
        writer = McapWriter(file, compression=CompressionType[compression])
        writer.start("ros1")
        channels = {}
        for name, rows in topics.items():
            kind = rows[0][1].__msgtype__.replace("/msg/", "/")
            schema = writer.register_schema(kind, "ros1msg", b"")
            channels[name] = writer.register_channel(name, encoding, schema)
        for time_ns, name, message in _in_order(topics):
            content = bytes(ROS1.serialize_ros1(message, message.__msgtype__))
            writer.add_message(channels[name], time_ns, content, time_ns)
        writer.finish()
    return path
