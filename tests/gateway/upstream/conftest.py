import socket
import ssl

import pytest
import trustme

from tests.support.certificates import write_authorities, write_own
from tests.support.dsps import Resolver, machines


@pytest.fixture(params=[pytest.param("aiohttp", marks=pytest.mark.slow), "httptools"])
def engine(request):
    """They share all that is tested here, so the quick suite has only one."""
    return request.param


@pytest.fixture
def resolver(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", resolver := Resolver())
    yield resolver
    resolver.may_answer.set()


@pytest.fixture
def start(start):
    """The clock leaps here, and must not time out a client that is about to send."""
    return lambda timeouts=(), **sections: start(timeouts={"idle_seconds": 1e6, **dict(timeouts)}, **sections)


@pytest.fixture
async def three():
    async with machines(3) as started:
        yield started


@pytest.fixture
async def one():
    async with machines(1) as (started,):
        yield started


@pytest.fixture
def ca(tmp_path):
    authority = trustme.CA()
    write_authorities(tmp_path / "ca.pem", authority)
    write_own(tmp_path / "own.pem", authority.issue_cert("gateway"))
    return authority


@pytest.fixture
async def secure(ca):
    """An `upstream` section for mutual TLS, and two machines that share a context. It lists the first."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert("dsp.test").configure_cert(context)
    ca.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    async with machines(2, context) as two:
        url = f"https://dsp.test:{two[0].port}"
        yield {"url": url, "addresses": [two[0].host], "ca": "ca.pem", "certificate": "own.pem"}, two
