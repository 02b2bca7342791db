"""The stand-in's parameters, with each firmware's habits on the wire."""

import struct

from pymavlink.dialects.v20 import ardupilotmega as mavlink

INT32, REAL32 = 6, 9


class ParameterTable:
    """A value's Python type is its type on the vehicle."""

    def __init__(self, px4):
        self.px4 = px4
        self.values = {}
        self.read_only = set()
        self.lose_every, self._requests = 0, 0
        self.on_set = lambda name: None

    def fuses_vision(self):
        return bool(self.values.get("EKF2_EV_CTRL", 1) & 1) if self.px4 else self.values.get("EK3_SRC1_POSXY", 6) == 6

    def answer(self, request):
        self._requests += 1
        name = request.param_id
        if name not in self.values or (self.lose_every and self._requests % self.lose_every == 0):
            return None
        whole = isinstance(self.values[name], int)
        kind = INT32 if whole else REAL32
        if request.get_type() == "PARAM_SET" and name not in self.read_only:
            if self.px4 and request.param_type != kind:
                return None
            self.on_set(name)
            if self.px4 and whole:
                self.values[name] = struct.unpack("<i", request.get_msgbuf()[10:14])[0]
            else:
                self.values[name] = type(self.values[name])(request.param_value)
        value = self.values[name]
        if self.px4 and whole:
            value = struct.unpack("<f", struct.pack("<i", value))[0]
        return mavlink.MAVLink_param_value_message(name.encode(), value, kind, len(self.values), 65535)
