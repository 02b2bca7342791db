"""Serial ports and sockets behind one face. Opening and closing may wait; nothing else does.

A port that has failed raises OSError and must be opened anew.
"""

import contextlib
import errno
import fcntl
import os
import socket
import sys
import termios
from abc import ABC, abstractmethod
from typing import Any

from edgevo.autopilot.address import Address

CONNECT_TIMEOUT_S = 2.0
MAX_PEERS = 4
_READ_BYTES = 8192


class Port(ABC):
    fd: int

    @abstractmethod
    def read(self) -> bytes:
        """What has arrived. Call it when `fd` is readable."""

    @abstractmethod
    def write(self, data: bytes) -> int:
        """Returns how many bytes were taken."""

    @abstractmethod
    def close(self) -> None: ...

    def backlog(self) -> int:
        """Bytes that were taken but have not left."""
        return 0

    def discard_backlog(self) -> None:
        """Called when nothing has left for a while."""
        return


class _Stream(Port):
    def read(self) -> bytes:
        try:
            if data := os.read(self.fd, _READ_BYTES):
                return data
        except BlockingIOError:
            return b""
        raise OSError(errno.EIO, "the other end has gone")

    def write(self, data: bytes) -> int:
        try:
            return os.write(self.fd, data)
        except BlockingIOError:
            return 0

    def backlog(self) -> int:
        return int.from_bytes(fcntl.ioctl(self.fd, termios.TIOCOUTQ, bytes(4)), sys.byteorder)


class _Serial(_Stream):
    def __init__(self, device: str, baud: int) -> None:
        import serial

        try:
            # Two readers would each get half of every message.
            self._serial = serial.Serial(device, baud, timeout=0, exclusive=True)
        except (OSError, ValueError, termios.error) as error:
            code = getattr(error, "errno", None) or errno.EINVAL
            cures = {
                errno.ENOENT: "no such device; check the cable and the name",
                errno.EACCES: "permission denied; add this user to the dialout group",
                errno.EAGAIN: "another program holds the port, perhaps the edgevo service",
            }
            raise OSError(code, cures.get(code, str(error))) from None
        self.fd = self._serial.fileno()
        with contextlib.suppress(OSError, ValueError, NotImplementedError):
            self._serial.set_low_latency_mode(True)  # FTDI adapters otherwise hold input for 16 ms

    def discard_backlog(self) -> None:
        with contextlib.suppress(termios.error):
            termios.tcflush(self.fd, termios.TCOFLUSH)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self.backlog():  # closing would wait up to 30 s for it
                self.discard_backlog()
        with contextlib.suppress(OSError):
            self._serial.close()


class _Tcp(_Stream):
    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.create_connection((host, port), CONNECT_TIMEOUT_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setblocking(False)
        self.fd = self._socket.fileno()

    def backlog(self) -> int:
        unsent = 0x894B  # SIOCOUTQNSD; TIOCOUTQ also counts what only awaits its acknowledgement
        return int.from_bytes(fcntl.ioctl(self.fd, unsent, bytes(4)), sys.byteorder)

    def discard_backlog(self) -> None:
        # A reset is the only way to keep the old poses from arriving later.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, (1).to_bytes(4, sys.byteorder) + bytes(4))
        raise OSError(errno.ETIMEDOUT, "the other end has stopped reading")

    def close(self) -> None:
        self._socket.close()


class _Udp(Port):
    """Sends to the named host or, if listening, to the last few that spoke."""

    def __init__(self, host: str, port: int, listening: bool) -> None:
        # IPv4 first: autopilots and ground stations seldom listen on ::1.
        family, _, _, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM), key=lambda a: a[0])
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._listening = listening
        self._peers: tuple[Any, ...] = () if listening else (address,)
        self.fd = self._socket.fileno()
        if listening:
            try:
                self._socket.bind(address)
            except OSError:
                self._socket.close()
                raise

    def read(self) -> bytes:
        try:
            data, peer = self._socket.recvfrom(_READ_BYTES)
        except BlockingIOError:
            return b""
        if self._listening and self._peers[:1] != (peer,):
            self._peers = (peer, *(other for other in self._peers if other != peer))[:MAX_PEERS]
        return data

    def write(self, data: bytes) -> int:
        taken = 0
        for peer in self._peers:
            try:
                taken = self._socket.sendto(data, peer)
            except BlockingIOError:
                continue
        return taken

    def close(self) -> None:
        self._socket.close()


def open_port(address: Address) -> Port:
    if address.scheme == "serial":
        return _Serial(address.place, address.number)
    try:
        if address.scheme == "tcp":
            return _Tcp(address.place, address.number)
        return _Udp(address.place, address.number, listening=address.scheme == "udpin")
    except UnicodeError:
        raise OSError(errno.EINVAL, "not a host name") from None
