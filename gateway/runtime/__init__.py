"""What every part needs of its process: the log, background loops, and listening sockets."""

from gateway.runtime._accepting import accepting, peek
from gateway.runtime._build import version
from gateway.runtime._systemd import inherited_sockets, notify_systemd

__all__ = ["accepting", "inherited_sockets", "notify_systemd", "peek", "version"]
