"""Every row of the table of responses, over sockets."""

import gzip
import socket
import zlib
from collections import Counter

import pytest
from aiohttp import web

from loadtests import samples, storm
from loadtests.driver import schedule
from tests.support.gateway import EUI

GZIP = {"Content-Encoding": "gzip"}


async def test_a_forwarded_request_says_where_its_user_stands(start, dsp):
    gateway = await start()
    answer = await gateway.send("A")
    assert (answer.status, answer.body, dsp.bodies) == (200, b"<ok/>", [samples.request(EUI["A"])])
    assert answer.headers["Throttle-Class"] == "allocation"
    assert answer.headers["RateLimit-Policy"] == '"allocation";q=226;w=1'
    assert answer.headers["RateLimit"] == '"allocation";r=225;t=1'
    assert "Throttle-Warning" not in answer.headers


async def test_warnings_precede_borrowing(start):
    gateway = await start()
    answers = [(await gateway.send("B")).headers for _ in range(5)]
    assert [(headers["Throttle-Class"], headers.get("Throttle-Warning")) for headers in answers[2:]] == [
        ("allocation", None),
        ("allocation", "near-allocation"),
        ("borrowed", "over-allocation"),
    ]


async def test_a_throttled_request_says_why_and_never_reaches_the_dsp(start, dsp, clock):
    gateway = await start(traffic={"borrowing": False})
    await gateway.send("E")
    answer = await gateway.send("E")
    assert (answer.status, len(dsp.bodies)) == (503, 1)
    assert answer.headers["Throttle-Reason"] == answer.json()["reason"] == "allocation-exceeded"
    assert answer.headers["Content-Type"] == "application/problem+json"
    assert answer.headers["RateLimit"] == '"allocation";r=0;t=1'
    clock.now += int(answer.headers["Retry-After"])
    assert (await gateway.send("E")).status == 200


async def test_priority_and_transforms_pass_when_the_allocation_is_spent(start):
    gateway = await start(traffic={"borrowing": False})
    await gateway.send("E")
    assert (await gateway.send("E", "2.2")).headers["Throttle-Class"] == "priority"
    assert (await gateway.send("E", "1.1.1", 4)).headers["Throttle-Class"] == "exempt"
    assert (await gateway.send("E", "7.1", 4)).headers["Throttle-Class"] == "exempt"
    assert (await gateway.send("E", "8.11")).status == 503  # listed, but switched off
    assert (await gateway.send("E", "99.1")).status == 503


async def test_an_unknown_srv_is_ordinary_and_makes_no_label(start):
    gateway = await start()
    assert (await gateway.send("A", "99.1")).headers["Throttle-Class"] == "allocation"
    assert b'99.1"' not in (await gateway.api("GET", "/metrics")).body


async def test_observe_forwards_as_borrowed_what_it_would_have_refused(start, dsp):
    gateway = await start(traffic={"mode": "observe", "borrowing": False})
    answers = [await gateway.send("E") for _ in range(2)]
    assert [answer.headers["Throttle-Class"] for answer in answers] == ["allocation", "borrowed"]
    assert "Throttle-Reason" not in answers[1].headers
    assert len(dsp.bodies) == 2


async def test_off_only_forwards(start, dsp):
    gateway = await start(traffic={"mode": "off", "borrowing": False})
    answers = [await gateway.send("E"), await gateway.send("E"), await gateway.post(b"anything")]
    assert [(answer.status, answer.headers.get("Throttle-Class")) for answer in answers] == [(200, None)] * 3
    assert dsp.bodies[2] == b"anything"


async def test_the_dsp_cannot_pass_off_its_own_503_as_throttling(start, dsp):
    async def overloaded(request):
        return web.Response(status=503, headers={"Throttle-Reason": "x", "throttle-class": "x"})

    dsp.answer = overloaded
    answer = await (await start()).send("A")
    assert (answer.status, answer.headers.getall("Throttle-Class")) == (503, ["allocation"])
    assert "Throttle-Reason" not in answer.headers


async def test_an_unreachable_dsp_is_a_502(start):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        gateway = await start(upstream={"url": f"http://127.0.0.1:{closed.getsockname()[1]}"})
        answer = await gateway.send("A")
    assert (answer.status, answer.headers["Proxy-Status"]) == (502, "fairgate; error=connection_refused")
    assert "Throttle-Reason" not in answer.headers


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        (b"<!DOCTYPE a><a/>", {}, 400, "DOCTYPE"),
        (b"", {}, 400, "empty"),
        (samples.request(EUI["A"]), GZIP, 400, "not valid gzip"),
        (gzip.compress(samples.request(EUI["A"]))[:-9], GZIP, 400, "cut short"),
        (samples.request("00-00-00-00-00-00-00-01"), {}, 403, "00-00-00-00-00-00-00-01"),
        (samples.firmware(EUI["A"], 900_000, 1), {}, 413, "1000000 bytes"),
        (gzip.compress(samples.firmware(EUI["A"], 900_000, 1)), GZIP, 413, "once inflated"),
        (samples.request(EUI["A"]), {"Content-Encoding": "br"}, 415, "gzip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_bad_request_is_told_the_cause(start, dsp, body, headers, status, cause):
    gateway = await start(limits={"body_bytes": 1_000_000})
    answer = await gateway.post(body, headers=headers)
    assert (answer.status, answer.headers["Content-Type"]) == (status, "application/problem+json")
    assert cause in answer.json()["detail"]
    assert "Throttle-Reason" not in answer.headers
    assert dsp.bodies == []


@pytest.mark.parametrize(
    ("coding", "compress"),
    [
        ("gzip", gzip.compress),
        ("GZIP", lambda body: gzip.compress(body[:200]) + gzip.compress(body[200:])),
        ("deflate", zlib.compress),
    ],
)
async def test_a_compressed_request_is_read_and_passed_on_compressed(start, dsp, coding, compress):
    body = compress(samples.firmware(EUI["B"], 600_000, 1))
    answer = await (await start()).post(body, headers={"Content-Encoding": coding})
    assert (answer.headers["RateLimit-Policy"], dsp.bodies) == ('"allocation";q=4;w=1', [body])


@pytest.mark.slow
async def test_the_storm_over_sockets(start, dsp, clock):
    gateway, seconds, refused, settled = await start(), 6, set(), Counter()
    began = clock.now
    for at, index in schedule(storm.STORM, seconds):
        flow, clock.now = storm.STORM[index], began + at
        if (await gateway.post(samples.request(flow.sender, flow.srv))).status != 200:
            refused.add(flow.name)
        elif at >= storm.SETTLED_FROM:
            settled[flow.name] += 1 / (seconds - storm.SETTLED_FROM)
    assert refused == {"B", "D"}
    assert settled["B"] == pytest.approx(32.5, rel=0.1)
    assert settled["D"] == pytest.approx(121.7, rel=0.1)
    assert 0.95 * 270 + 25 <= settled.total() <= 300
