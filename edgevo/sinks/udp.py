"""One JSON datagram a frame. docs/running.md has the format."""

import json
import logging
import socket
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgevo.config.run import Address
from edgevo.errors import InputError
from edgevo.records import Estimate
from edgevo.sinks.pose import position_and_quaternion

VERSION = 1
_UPPER_TRIANGLE = np.triu_indices(6)
_log = logging.getLogger(__name__)


def resolve(address: Address, name: str, kind: socket.SocketKind) -> tuple[socket.AddressFamily, Any]:
    """IPv4 first, since that is where most programs on "localhost" listen."""
    try:
        family, _, _, _, resolved = min(socket.getaddrinfo(*address, type=kind), key=lambda found: found[0])
    except (OSError, UnicodeError):
        raise InputError(f"{name}: no host is called {address.host!r}; give its IP address") from None
    return family, resolved


def datagram(estimate: Estimate, sequence: int) -> bytes:
    position, orientation = _split(estimate.world_from_camera)
    map_position, map_orientation = _split(estimate.map_from_camera)
    message = {
        "version": VERSION,
        "sequence": sequence,
        "time_ns": int(estimate.time_ns),
        "state": estimate.state.value,
        "reason": estimate.reason,
        "metric": bool(estimate.metric),
        "level": bool(estimate.level),
        "resets": int(estimate.resets),
        "quality": int(estimate.quality),
        "position": position,
        "orientation": orientation,
        "velocity": _rounded(estimate.velocity),
        "angular_velocity": _rounded(estimate.angular_velocity),
        "covariance": _triangle(estimate.covariance),
        "local_covariance": _triangle(estimate.local_covariance),
        "map_position": map_position,
        "map_orientation": map_orientation,
    }
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


# Rounded, so that a datagram fits one Ethernet packet.
def _split(pose: NDArray[np.float64] | None) -> tuple[list[float] | None, list[float] | None]:
    if pose is None:
        return None, None
    numbers = [round(number, 9) for number in position_and_quaternion(pose)]
    return numbers[:3], numbers[3:]


def _rounded(values: NDArray[np.float64] | None) -> list[float] | None:
    return None if values is None else [float(f"{value:.7g}") for value in values.tolist()]


def _triangle(covariance: NDArray[np.float64] | None) -> list[float] | None:
    return None if covariance is None else _rounded(covariance[_UPPER_TRIANGLE])


class UdpFeed:
    def __init__(self, address: Address) -> None:
        family, self._address = resolve(address, "udp", socket.SOCK_DGRAM)
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setblocking(False)
        self._sequence = 0
        self.dropped = 0

    def publish(self, estimate: Estimate) -> None:
        try:
            self._socket.sendto(datagram(estimate, self._sequence), self._address)
        except OSError as error:
            if not self.dropped:
                _log.warning("cannot send to %s (%s); trying again with each frame", self._address[0], error.strerror)
            self.dropped += 1
        self._sequence += 1

    def close(self) -> None:
        self._socket.close()
