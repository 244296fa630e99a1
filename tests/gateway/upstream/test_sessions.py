"""TLS sessions with the DSP are resumed, but never past the trust that they began with."""

import ssl
import time

import pytest

from tests.support.certificates import in_days, revocation_list
from tests.support.dsps import forward, settled, swept
from tests.support.gateway import write_config


def resumed(dsp):
    return [each.session_reused for each in dsp.handshakes]


@pytest.fixture
def dsp(secure):
    """It closes after each answer."""
    machine = secure[1][0]
    machine.closes, machine.url = True, secure[0]["url"]
    return machine


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_a_session_is_resumed_for_five_minutes_and_renewed_in_a_burst(
    start, secure, dsp, clock, version
):
    dsp.tls.maximum_version = version
    gateway = await start(upstream=secure[0])
    assert await forward(gateway, count=3) == {200: 3}
    await swept(gateway, clock, 301)
    await forward(gateway)
    assert resumed(dsp) == [False, True, True, False]
    await forward(gateway, count=24, at_once=24)
    await settled(gateway)
    await forward(gateway)
    assert resumed(dsp)[-1]


async def test_a_reload_that_revokes_the_dsp_ends_its_sessions(start, secure, dsp, ca, tmp_path):
    (certificate := ca.issue_cert("dsp.test")).configure_cert(dsp.tls)
    gateway = await start(upstream=secure[0])
    assert (await forward(gateway, count=2), resumed(dsp)) == ({200: 2}, [False, True])
    (tmp_path / "dsp.crl").write_bytes(revocation_list(ca, certificate))
    write_config(tmp_path, upstream={"crl": "dsp.crl"})
    await gateway.service.control.reload("test")
    answer = await gateway.send("A", "2.2")
    assert (answer.json()["reason"], len(dsp.bodies)) == ("tls_certificate_error", 2)


async def test_a_session_ends_with_the_dsps_certificate(start, secure, dsp, ca, clock):
    ca.issue_cert("dsp.test", not_after=(end := in_days(1))).configure_cert(dsp.tls)
    offset = end.timestamp() - 100 - time.time()
    gateway = await start(upstream=secure[0], wall_clock=lambda: time.time() + offset)
    await forward(gateway, count=2)
    await swept(gateway, clock, 101)
    await forward(gateway)
    assert resumed(dsp) == [False, True, False]


async def test_an_old_connection_is_not_kept_once_the_dsps_certificate_is_bad(start, secure, dsp, ca, clock):
    dsp.closes = False
    gateway = await start(upstream=secure[0], timeouts={"upstream_idle_seconds": 1000})
    await forward(gateway)
    ca.issue_cert("dsp.test", not_after=in_days(-1)).configure_cert(dsp.tls)
    await swept(gateway, clock, 301)
    await settled(gateway)
    assert (await gateway.send("A", "2.2")).json()["reason"] == "tls_certificate_error"
