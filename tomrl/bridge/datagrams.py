"""What the bridge hears over UDP: the supervisor's tokens, and poses from motion capture."""

import math
import socket
from collections.abc import Iterator
from typing import Self

from tomrl.bridge.settings import FARTHEST, LOOPBACK, address
from tomrl.errors import InputError

_MOST = 1024  # Datagrams read in a step, so that a flood cannot hold up control.


class _Port:
    flag: str

    def __init__(self, url: str) -> None:
        host, port = address(url, "udp", self.flag, LOOPBACK)
        self.place = f"port {port} of {host}" + ", from this computer only" * (host == LOOPBACK)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.bind((host, port))
        except OSError as error:
            self._socket.close()
            reason = error.strerror
            raise InputError(f"--{self.flag}={url} cannot be listened on: {reason}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def _waiting(self) -> Iterator[bytes]:
        for _ in range(_MOST):
            try:
                yield self._socket.recv(512)
            except OSError:
                return


class TokenPort(_Port):
    """Any datagram is a token, unless it reads 0 or false."""

    flag = "tokens"

    def take(self) -> bool:
        """Whether a token has come since the last call."""
        return bool({each.strip().lower() for each in self._waiting()} - {b"0", b"false"})


class PosePort(_Port):
    """A datagram is x, y, z in m, and perhaps qx, qy, qz, qw, with commas or spaces between."""

    flag = "poses"
    complaint = ""  # About the latest datagram, if it was no pose.

    def take(self) -> list[float] | None:
        """The newest pose since the last call."""
        newest = None
        for datagram in self._waiting():
            pose = _pose(datagram)
            newest = pose or newest
            shown = datagram[:60].decode("ascii", "replace")
            self.complaint = "" if pose else f" ({shown!r} is not x,y,z[,qx,qy,qz,qw] in metres)"
        return newest


def _pose(datagram: bytes) -> list[float] | None:
    try:
        values = [float(word) for word in datagram.replace(b",", b" ").split()]
    except ValueError:
        return None
    whole = len(values) == 3 or (len(values) == 7 and abs(math.hypot(*values[3:]) - 1) < 0.05)
    return values if whole and all(abs(value) < FARTHEST for value in values) else None
