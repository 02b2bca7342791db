"""MAVLink framing. pymavlink packs and unpacks; finding frames is done here.

Its own parser throws away up to 280 bytes after a false start, and unpacks every message, wanted or not.
"""

import binascii
import re
import struct
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

Message = Any
ARDUPILOT, PX4 = "ArduPilot", "PX4"
_FIRMWARES = {mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: ARDUPILOT, mavlink.MAV_AUTOPILOT_PX4: PX4}
_NOT_VEHICLES = (mavlink.MAV_TYPE_ANTENNA_TRACKER, mavlink.MAV_TYPE_GCS, mavlink.MAV_TYPE_GIMBAL)
_KINDS = {**dict.fromkeys((2, 3, 4, 13, 14, 15, 29, 35), "copter"), **dict.fromkeys((10, 11), "rover")}  # by MAV_TYPE
_HEADER = struct.Struct("<BBBBBBHB")
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_START = re.compile(b"[\xfd\xfe]")


@dataclass(frozen=True)
class Vehicle:
    system_id: int
    firmware: str
    kind: str  # copter, rover or vehicle

    def __str__(self) -> str:
        return f"{self.firmware} {self.kind}, system {self.system_id}"

    def sent(self, message: Message) -> bool:
        return (message.get_srcSystem(), message.get_srcComponent()) == (self.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1)

    def command(self, command: int, first: float, second: float = 0) -> Message:
        target = self.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1
        return mavlink.MAVLink_command_long_message(*target, command, 0, first, second, 0, 0, 0, 0, 0)

    def parameter_request(self, name: str) -> Message:
        target = self.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1
        return mavlink.MAVLink_param_request_read_message(*target, name.encode(), -1)


def vehicle_of(message: Message, system_id: int = 0) -> Vehicle | None:
    """Who sent it, if it is the heartbeat of a vehicle's autopilot (with that system id, unless 0)."""
    if message.get_type() != "HEARTBEAT" or message.autopilot not in _FIRMWARES or message.type in _NOT_VEHICLES:
        return None
    vehicle = Vehicle(
        system_id or message.get_srcSystem(), _FIRMWARES[message.autopilot], _KINDS.get(message.type, "vehicle")
    )
    return vehicle if vehicle.sent(message) else None


def is_armed(heartbeat: Message) -> bool:
    return bool(heartbeat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)


def heartbeat(working: bool = True) -> Message:
    status = mavlink.MAV_STATE_ACTIVE if working else mavlink.MAV_STATE_CRITICAL
    return mavlink.MAVLink_heartbeat_message(
        mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, status, 3
    )


class Packer:
    """Numbers and frames messages as MAVLink 2."""

    def __init__(self, component_id: int) -> None:
        self.system_id = 1
        self._component_id, self._sequence = component_id, 0
        self._mav = mavlink.MAVLink(None, 1, component_id)

    def pack(self, message: Message) -> bytes:
        self._mav.srcSystem = self.system_id
        self._mav.seq = self._sequence = (self._sequence + 1) % 256
        return message.pack(self._mav)

    def frame(self, kind: Any, payload: bytes) -> bytes:
        """For a payload that is already in its wire form. `kind` is pymavlink's class for it."""
        self._sequence = (self._sequence + 1) % 256
        body = (
            _HEADER.pack(len(payload), 0, 0, self._sequence, self.system_id, self._component_id, kind.id, 0) + payload
        )
        return b"\xfd" + body + _checksum(body, kind)


def _checksum(header_and_payload: bytes, kind: Any) -> bytes:
    """MAVLink's is the standard library's CRC-CCITT with every byte mirrored."""
    mirrored = (header_and_payload + bytes((kind.crc_extra,))).translate(_MIRRORED)
    return binascii.crc_hqx(mirrored, 0xFFFF).to_bytes(2, "big").translate(_MIRRORED)


class Parser:
    def __init__(self, wanted: Container[str]) -> None:
        self.bad_bytes = 0
        self._wanted = {number for number, kind in mavlink.mavlink_map.items() if kind.msgname in wanted}
        self._decoder = mavlink.MAVLink(None)
        self._rest = b""

    def feed(self, data: bytes) -> list[Message]:
        data, at, messages = self._rest + data, 0, list[Message]()
        while True:
            start = _START.search(data, at)
            found = start.start() if start else len(data)
            self.bad_bytes += found - at
            at = found
            size = self._frame(data, at, messages)
            if size is None:
                self._rest = data[at:]
                return messages
            self.bad_bytes += size == 0
            at += size or 1

    def _frame(self, data: bytes, at: int, messages: list[Message]) -> int | None:
        """The size of the frame that starts here: 0 if none does, None if more bytes are needed to tell."""
        if len(data) - at < 8:
            return None
        if data[at] == mavlink.PROTOCOL_MARKER_V1:
            header, signature, number = 6, 0, data[at + 5]
        elif data[at + 2] > mavlink.MAVLINK_IFLAG_SIGNED:
            return 0
        elif len(data) - at < 10:
            return None
        else:
            header, signature, number = 10, 13 * data[at + 2], int.from_bytes(data[at + 7 : at + 10], "little")
        kind = mavlink.mavlink_map.get(number)
        # Only MAVLink 2 messages can have grown fields that this dialect does not know.
        if kind is None or (header == 6 and data[at + 1] > kind.unpacker.size):
            return 0
        end = at + header + data[at + 1]
        if len(data) < end + 2 + signature:
            return None
        if _checksum(data[at + 1 : end], kind) != data[end : end + 2]:
            return 0
        if number in self._wanted:
            messages.append(self._decoder.decode(bytearray(data[at : end + 2 + signature])))
        return end + 2 + signature - at
