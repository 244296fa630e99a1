"""What systemd offers a service: sockets that outlive it, and a way to say that it is ready."""

import contextlib
import os
import socket
from collections.abc import Mapping
from typing import Final

from allocator.errors import InputError
from gateway.runtime.addresses import Address

_FIRST_DESCRIPTOR: Final = 3


def inherited_sockets(wanted: Mapping[str, Address]) -> dict[str, socket.socket]:
    """The sockets that were passed to this process, each under the key of the address that has its port."""
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or not count.isdecimal():
        return {}
    del os.environ["LISTEN_FDS"]
    found: dict[str, socket.socket] = {}
    for descriptor in range(_FIRST_DESCRIPTOR, _FIRST_DESCRIPTOR + int(count)):
        given = socket.socket(fileno=descriptor)
        given.set_inheritable(False)
        is_tcp = given.family in (socket.AF_INET, socket.AF_INET6) and given.type == socket.SOCK_STREAM
        if not (is_tcp and given.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)):
            raise InputError(
                "systemd passed a socket that is not listening on TCP: use ListenStream, and Accept=no"
            )
        address = Address(*given.getsockname()[:2])
        key = next((key for key in wanted if wanted[key].port == address.port and key not in found), None)
        # What the configuration allows on loopback, such as having no token, must not be served beyond it.
        if key is None or (wanted[key].is_loopback and not address.is_loopback):
            listed = " and ".join(f"{key} = {each}" for key, each in wanted.items())
            raise InputError(f"systemd passed a socket on {address}, but the configuration has {listed}")
        found[key] = given
    return found


def notify_systemd(state: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)
