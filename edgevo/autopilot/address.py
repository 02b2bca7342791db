"""What a link's URL names."""

import os
import re
import stat
from dataclasses import dataclass

from edgevo.errors import InputError

DEFAULT_BAUD = 921_600
MIN_BAUD, MAX_BAUD = 9_600, 12_000_000
_FORMS = "give udpout:HOST:PORT, udpin:HOST:PORT, tcp:HOST:PORT or a serial device such as /dev/serial0:921600"


@dataclass(frozen=True)
class Address:
    url: str
    scheme: str  # udpout, udpin, tcp or serial
    place: str  # a host or a device
    number: int  # a port or a baud rate

    @property
    def bytes_per_s(self) -> float | None:
        """None on a network. A serial byte takes a start and a stop bit."""
        return self.number / 10 if self.scheme == "serial" else None


def parse_address(url: str) -> Address:
    url = url.strip()
    if not url.isprintable():
        raise InputError(f"the link {url!r} holds a control character; {_FORMS}")
    if network := re.fullmatch(r"(udpout|udpin|tcp):\[?([\w.:%-]{1,253})\]?:([0-9]{1,9})", url, re.ASCII):
        scheme, host, port = network[1], network[2], int(network[3])
        if not 0 < port < 65536:
            raise InputError(f"the link {url} has port {port}; give 1 to 65535")
        return Address(url, scheme, host, port)
    device, baud = url, DEFAULT_BAUD
    # Names under /dev/serial/by-path hold colons, but never end in a colon and digits alone.
    if with_baud := re.fullmatch(r"(.+)[:,]([0-9]{1,12})", url):
        device, baud = with_baud[1], int(with_baud[2])
    if not os.path.exists(device):
        if not device.startswith(("/", "./", "../")) or re.search(r":[^./]*$", device):
            raise InputError(f"cannot read the link {url!r}; {_FORMS}")
    elif not stat.S_ISCHR(os.stat(device).st_mode):
        raise InputError(f"{device} is not a serial device; {_FORMS}")
    if not MIN_BAUD <= baud <= MAX_BAUD:
        raise InputError(f"the link {url} has a baud rate of {baud}; give {MIN_BAUD} to {MAX_BAUD}, such as 921600")
    return Address(url, "serial", device, baud)
