"""Reads and writes an autopilot's parameters over a link that may lose messages."""

import math
import struct
from collections.abc import Iterable

from edgevo.autopilot.parameter_file import Parameter
from edgevo.autopilot.protocol import PX4, Message, mavlink
from edgevo.autopilot.session import Session
from edgevo.errors import EdgevoError, InputError

ATTEMPTS = 4  # an unknown name gets no answer at all, just like a lost one
ANSWER_WAIT_S = 0.7
BATCH = 10  # ArduPilot's queue of requests is short
_WHOLE_BITS = {mavlink.MAV_PARAM_TYPE_INT8: 8, mavlink.MAV_PARAM_TYPE_INT16: 16, mavlink.MAV_PARAM_TYPE_INT32: 32}


def same(a: float, b: float) -> bool:
    """As far as a float32 can tell."""
    return a == b or (not (a % 1 == 0 == b % 1) and math.isclose(a, b, rel_tol=2e-7))


def require_fit(name: str, value: float, old: Parameter) -> None:
    bits = _WHOLE_BITS.get(old.type)
    if bits and not (value % 1 == 0 and -(2 ** (bits - 1)) <= value < 2 ** (bits - 1)):
        raise InputError(f"{name} is {value:g}, but the autopilot stores it as a whole number of {bits} bits")


def _as_bits(session: Session, parameter_type: int) -> bool:
    """PX4 puts an integer's bits in the float. Some are NaNs, which Python's floats do not carry unchanged."""
    return session.vehicle.firmware == PX4 and parameter_type in _WHOLE_BITS


def _parameter(session: Session, message: Message) -> Parameter:
    if not _as_bits(session, message.param_type):
        return Parameter(message.param_value, message.param_type)
    frame = message.get_msgbuf()
    payload_at = 6 if frame[0] == mavlink.PROTOCOL_MARKER_V1 else 10
    return Parameter(struct.unpack_from("<i", frame, payload_at)[0], message.param_type)


def read(session: Session, names: Iterable[str]) -> dict[str, Parameter]:
    """Those that the autopilot has, in the order asked."""
    names, found = list(names), dict[str, Parameter]()
    for _ in range(ATTEMPTS):
        missing = [name for name in names if name not in found]
        for start in range(0, len(missing), BATCH):
            batch = set(missing[start : start + BATCH])
            for name in batch:
                session.send(session.vehicle.parameter_request(name))
            for message in session.listen(ANSWER_WAIT_S):
                if message.get_type() == "PARAM_VALUE" and message.param_id in names:
                    found[message.param_id] = _parameter(session, message)
                    if batch <= found.keys():
                        break
    return {name: found[name] for name in names if name in found}


def require_disarmed(session: Session) -> None:
    if session.armed:
        raise EdgevoError("the vehicle is armed; disarm it before changing its parameters")


def write(session: Session, name: str, value: float, old: Parameter) -> bool:
    """Whether the autopilot now holds the value."""
    number = struct.pack("<i", int(value)) if _as_bits(session, old.type) else struct.pack("<f", value)
    rest = struct.pack("<BB16sB", session.vehicle.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1, name.encode(), old.type)
    for _ in range(ATTEMPTS):
        require_disarmed(session)
        session.write(session.packer.frame(mavlink.MAVLink_param_set_message, number + rest))
        for message in session.listen(ANSWER_WAIT_S):
            answered = message.get_type() == "PARAM_VALUE" and message.param_id == name
            if answered and same(_parameter(session, message).value, value):
                return True
    return False
