"""Tokens over UDP. Any datagram is one, unless it reads 0 or false."""

import socket

from tomrl.bridge.settings import LOOPBACK, address
from tomrl.errors import InputError

_MOST = 1024  # Datagrams read in a step, so that a flood cannot hold up control.


class TokenPort:
    def __init__(self, url: str) -> None:
        host, port = address(url, "udp", "tokens", LOOPBACK)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.bind((host, port))
        except OSError as error:
            self.close()
            raise InputError(f"--tokens={url} cannot be listened on: {error.strerror}") from None

    def take(self) -> bool:
        """Whether a token has come since the last call."""
        came = False
        for _ in range(_MOST):
            try:
                came |= self._socket.recv(64).strip().lower() not in (b"0", b"false")
            except OSError:
                break
        return came

    def close(self) -> None:
        self._socket.close()
