"""What each step of a mutual TLS 1.3 handshake costs the gateway in OpenSSL."""

import contextlib
import itertools
import ssl
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Final

from gateway.config.sections import Tls
from gateway.config.tls import server_context
from loadtests.bench import _live

COLUMNS: Final = ["client offers", "session", "key exchange and signature ms", "certificate and ticket ms"]
_CURVES: Final = {"P-384": "secp384r1", "P-256": "prime256v1"}
_HANDSHAKES: Final = 51


def _step_ms(side: ssl.SSLObject) -> float:
    before = time.thread_time()
    with contextlib.suppress(ssl.SSLWantReadError):
        side.do_handshake()
    return 1000 * (time.thread_time() - before)


def costs(certificates: Path) -> Iterator[list[object]]:
    """Both sides are in memory, so nothing else is counted."""
    gateway = server_context(
        Tls.model_construct(certificate=certificates / "own.pem", client_ca=certificates / "ca.pem")
    )
    for curve, resume in itertools.product(_CURVES, (False, True)):
        context, session, steps = _live.client_context(certificates), None, []
        context.set_ecdh_curve(_CURVES[curve])
        for _ in range(_HANDSHAKES):
            up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
            client = context.wrap_bio(down, up, server_hostname="bench", session=session)
            server = gateway.wrap_bio(up, down, server_side=True)
            steps.append([_step_ms(side) for side in (client, server, client, server)][1::2])
            with contextlib.suppress(ssl.SSLWantReadError):
                client.read()  # the ticket
            session = client.session if resume else None
        kind = "resumed" if server.session_reused else "new"
        yield [curve, kind, *(round(median(step), 2) for step in zip(*steps, strict=True))]
