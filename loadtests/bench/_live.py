"""The load of a live gateway: mutual TLS, real toolkits' XML, and each body sent apart from its head.

wrk can neither show a client certificate nor write a request in two pieces.
"""

import contextlib
import itertools
import random
import select
import socket
import ssl
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Final

from loadtests import samples, storm
from loadtests.bench import measures
from loadtests.bench._toolkits import LAYOUTS
from loadtests.bench.servers import Server
from loadtests.driver import PATH

PATIENCE_SECONDS: Final = 30
_CONNECTIONS: Final = 64
_REQUESTS: Final = 5000


def client_context(certificates: Path, own: str = "own.pem") -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=certificates / "ca.pem")
    context.load_cert_chain(certificates / own)
    return context


def connect(to: Server, context: ssl.SSLContext, source: str = "127.0.0.1") -> ssl.SSLSocket:
    with socket.create_connection(to.address, PATIENCE_SECONDS, (source, 0)) as plain:
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return context.wrap_socket(plain, server_hostname=to.address.host)


def head(body: bytes, user: str, more: str = "") -> bytes:
    """Only nginx reads X-User."""
    return (
        f"POST {PATH} HTTP/1.1\r\nHost: bench\r\nContent-Type: application/xml\r\nX-User: {user}\r\n"
        f"{more}Content-Length: {len(body)}\r\n\r\n"
    ).encode()


def bodies(senders: Sequence[str] = ()) -> Iterator[bytes]:
    """Each has its own meter and counter. A comment stands in for the signature, to make the usual size."""
    rng, layouts = random.Random(1), list(LAYOUTS.values())
    for sender in itertools.cycle(senders or [storm.SENDERS["B"]]):
        request_id = f"{sender}:{samples.meter(rng.getrandbits(48))}:{rng.randrange(1, 10**9)}"
        body = rng.choice(layouts).format(request_id).encode()
        yield (body + b"<!--").ljust(measures.REQUEST_BYTES - 3, b"x") + b"-->"


def _traced(body: bytes) -> bytes:
    trace, parent = random.randbytes(16).hex(), random.randbytes(8).hex()
    return head(body, "B", f"traceparent: 00-{trace}-{parent}-01\r\n")


@contextlib.contextmanager
def load(
    proxy: Server, certificates: Path, senders: Sequence[str], *, settle: bool
) -> Iterator[Callable[[int], measures.Rate]]:
    """Gives a function like `measures.saturate`. The connections are kept between its calls."""
    requests = itertools.cycle(
        [(_traced(body), body) for body in itertools.islice(bodies(senders), _REQUESTS)]
    )
    context = client_context(certificates)

    def send(client: ssl.SSLSocket) -> None:
        for piece in next(requests):
            client.write(piece)

    def saturate(seconds: int) -> measures.Rate:
        statuses, unanswered = Counter[bytes](), len(clients)
        before, began = proxy.cpu_seconds(), time.monotonic()
        for client in clients.values():
            send(client)
        while unanswered:
            if not (ready := poller.poll(PATIENCE_SECONDS)):
                raise RuntimeError("the proxy stopped answering")
            goes_on = time.monotonic() < began + seconds
            for descriptor, _ in ready:
                try:
                    answer = clients[descriptor].read(16384)
                except ssl.SSLWantReadError:  # it was a session ticket
                    continue
                statuses[answer[:12]] += 1
                if goes_on and answer:
                    send(clients[descriptor])
                else:
                    unanswered -= 1
        per_second = statuses.total() / (time.monotonic() - began)
        if statuses.keys() - {b"HTTP/1.1 200", b"HTTP/1.1 503"}:
            raise RuntimeError(f"the proxy's answers were not all 200 or 503: {dict(statuses)}")
        time.sleep(measures._WRITTEN_WITHIN_SECONDS if settle else 0)
        cpu = (proxy.cpu_seconds() - before) / statuses.total() * 1e6
        return measures.Rate(per_second, cpu, statuses[b"HTTP/1.1 503"] / statuses.total(), proxy.megabytes())

    with contextlib.ExitStack() as stack:
        poller, clients = stack.enter_context(select.epoll()), dict[int, ssl.SSLSocket]()
        for _ in range(_CONNECTIONS):
            client = stack.enter_context(connect(proxy, context))
            client.setblocking(False)
            clients[client.fileno()] = client
            poller.register(client, select.EPOLLIN)
        yield saturate
