"""One suite for both engines."""

import asyncio
import gzip
import itertools
import random
import re

import pytest
from aiohttp.base_protocol import BaseProtocol
from hypothesis import given, settings
from hypothesis import strategies as st

from allocator.errors import InputError
from gateway.admission.terms import OUTCOMES
from loadtests import samples
from tests.support.gateway import EUI, TOKEN, eventually, write_config
from tests.support.wire import BODY, fields, post


def chunked(body=BODY, size=100, headers=b"", target=b"/s"):
    pieces = (body[at : at + size] for at in range(0, len(body), size))
    head = b"POST %b HTTP/1.1\r\nHost: g\r\n%bTransfer-Encoding: chunked\r\n\r\n" % (target, headers)
    return (
        head + b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces) + b"0\r\nX-End: 1\r\n\r\n"
    )


def undated(answer):
    status, head, body = answer
    return status, re.sub(rb"Date: .*\n", b"", head), body


@pytest.fixture
async def gateway(start):
    return await start()


@pytest.fixture
async def client(gateway, connect):
    return await connect(gateway)


@pytest.mark.parametrize("target", [b"/a%2fb/../c//d?x=%7e&y=a+b|c", b"/s?", b"//other/s"])
async def test_the_request_passes_unchanged_but_for_hop_by_hop_headers(client, dsp, target):
    kept = [b"x-MiXed: a,  b", b"Cookie: a=1", b"Cookie: b=2", b"X-Name: caf\xc3\xa9", b"X-Empty: "]
    hop = [b"Connection: keep-alive, X-Hop", b"X-Hop: 1", b"Keep-Alive: 5", b"TE: trailers"]
    await client.ask(post(headers=b"\r\n".join([*kept, *hop, b""]), target=target))
    ((head, body),) = dsp.requests
    assert (head.split(b"\r\n")[0], body) == (b"POST %b HTTP/1.1" % target, BODY)
    assert fields(head) == [b"Host: " + dsp.url[7:].encode(), *kept, b"Content-Length: %d" % len(BODY)]


async def test_the_answer_passes_unchanged_with_no_redirect_cookie_or_inflation(client, dsp):
    packed = gzip.compress(b"moved")
    kept = [b"Location: /next", b"Set-Cookie: a=1", b"set-cookie: b=\xe9", b"Content-Encoding: gzip"]
    dsp.reply = b"HTTP/1.1 103 Early\r\nLink: x\r\n\r\nHTTP/1.1 307 Go There\r\n" + b"\r\n".join(kept)
    dsp.reply += b"\r\nKeep-Alive: 1\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (
        len(packed),
        packed,
    )
    for _ in range(2):
        _, head, body = await client.ask(post())
    assert (head.split(b"\r\n")[0], body) == (b"HTTP/1.1 307 Go There", packed)
    assert fields(head)[3:] == [*kept, b"Content-Length: %d" % len(packed)]
    assert (len(dsp.requests), len(dsp.writers), b"Cookie" in dsp.requests[1][0]) == (2, 1, False)


async def test_an_absolute_target_cannot_choose_the_host(client, dsp):
    await client.ask(post(target=b"http://127.0.0.1:1/s?x"))
    assert dsp.requests[0][0].startswith(b"POST /s?x HTTP/1.1")


@pytest.mark.parametrize("frame", [post, lambda body: chunked(body, 70_000)])
async def test_the_largest_firmware_request_passes(client, dsp, frame):
    body = samples.firmware(EUI["A"])
    assert (await client.ask(frame(body)))[0] == 200
    assert dsp.requests[0][1] == body


async def test_expect_gets_100_continue_or_an_early_refusal(client, dsp):
    request = post(headers=b"Expect: 100-continue\r\n")
    assert (await client.ask(request[: -len(BODY)]))[0] == 100
    assert (await client.ask(BODY))[0] == 200
    assert b"Expect" not in dsp.requests[0][0]
    too_large = b"POST / HTTP/1.1\r\nHost: g\r\nExpect: 100-continue\r\nContent-Length: 99000000\r\n\r\n"
    assert (await client.ask(too_large))[0] == 413


@pytest.mark.parametrize("frame", [post, lambda body: chunked(body, 70_000)])
async def test_a_client_that_sends_everything_first_still_reads_its_413(client, frame):
    client.write(frame(samples.firmware(EUI["A"], 14_000_000)))
    await client.writer.drain()
    assert (await client.answer())[0] == 413


async def test_pipelined_requests_are_answered_in_order(client, dsp):
    bodies = [samples.request(EUI["A"], "2.2", counter=i) if i % 3 else b"junk" for i in range(120)]
    client.write(b"".join((post, chunked)[i % 2](body) for i, body in enumerate(bodies)))
    assert [(await client.answer())[0] for _ in bodies] == [200 if i % 3 else 400 for i in range(120)]
    assert [body for _, body in dsp.requests] == [body for body in bodies if body != b"junk"]


async def test_a_half_closed_client_gets_its_answer(client, dsp):
    dsp.may_answer.clear()
    client.write(post())
    client.writer.write_eof()
    await eventually(lambda: dsp.requests)
    dsp.may_answer.set()
    assert (await client.answer())[0] == 200
    assert await client.is_closed()


async def test_a_half_closed_client_gets_its_refusal(client):
    client.write(post(b"junk"))
    client.writer.write_eof()
    assert (await client.answer())[0] == 400
    assert await client.is_closed()


async def test_a_body_that_looks_like_a_message_is_only_a_body(client, dsp):
    inner = post()
    client.write(post(BODY + inner)[: -len(inner)])
    await asyncio.sleep(0.05)
    dsp.reply = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(answer := dsp.reply)
    client.write(inner)
    await eventually(lambda: dsp.requests)
    await asyncio.sleep(0.05)
    dsp.writers[0].write(answer)
    assert (await client.answer())[::2] == (200, answer)
    assert [body for _, body in dsp.requests] == [BODY + inner]


async def test_a_reload_applies_to_a_request_just_like_the_last(gateway, client, dsp, tmp_path):
    assert [b"Class: priority" in (await client.ask(post()))[1] for _ in range(2)] == [True, True]
    write_config(tmp_path, upstream={"url": dsp.url + "/v2", "preserve_host": True})
    (tmp_path / "priority.csv").write_text("srv,reason\n7.4,test\n")
    assert (await gateway.api("POST", "/api/reload", TOKEN)).status == 200
    assert [b"Class: allocation" in (await client.ask(post()))[1] for _ in range(2)] == [True, True]
    assert all(head.startswith(b"POST /v2/s HTTP/1.1\r\nHost: g\r\n") for head, _ in dsp.requests[2:])


async def test_an_offer_to_upgrade_is_declined_and_the_request_served(client, dsp):
    offer = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n"
    assert [(await client.ask(post(headers=offer)))[0] for _ in range(2)] == [200, 200]
    assert [(b"h2c" in head, body) for head, body in dsp.requests] == [(False, BODY)] * 2


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (post(headers=b"Content-Length: 3\r\n"), 400),
        (post(headers=b"Transfer-Encoding: chunked\r\n"), 400),
        (chunked().replace(b": chunked", b": gzip, chunked"), 400),
        (chunked().replace(b"\r\n64\r\n", b"\r\nzz\r\n"), 400),
        (b"nonsense\r\n\r\n", 400),
        (post(headers=b"X: %b\r\n" % (b"x" * 17_000)), 431),
        (post(headers=b"X: %b\r\n" % (b"x" * 1000) * 20), 431),
        (post(headers=b"X: 1\r\n" * 200), 431),
        (b"POST / HTTP/1.1\r\nX: " + b"x" * 100_000, 431),
    ],
    ids=range(9),
)
async def test_bad_http_is_refused_and_the_connection_closed(client, dsp, data, status):
    got, head, _ = await client.ask(data)
    assert (got, b"application/problem+json" in head, dsp.requests) == (status, True, [])
    assert await client.is_closed()


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (b"", "connection_terminated"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf", "http_response_incomplete"),
        (b"nonsense\r\n\r\n", "http_protocol_error"),
        (b"HTTP/1.1 200 OK\r\n\r\n" + bytes(17 << 20), "http_response_body_size"),
    ],
    ids=range(4),
)
async def test_a_request_that_the_dsp_may_have_seen_is_never_sent_again(client, dsp, reply, error):
    await client.ask(post())
    dsp.reply, dsp.hang_up = reply, True
    status, head, _ = await client.ask(post())
    assert (status, f"error={error}".encode() in head, len(dsp.requests)) == (502, True, 2)


async def test_an_answer_ended_by_a_close_is_whole_and_a_closed_connection_is_not_reused(client, dsp):
    await client.ask(post())
    dsp.writers[0].close()
    await dsp.writers[0].wait_closed()
    await asyncio.sleep(0.05)
    dsp.reply, dsp.hang_up = b"HTTP/1.0 200 OK\r\n\r\nto the end", True
    assert (await client.ask(post()))[::2] == (200, b"to the end")


@pytest.mark.parametrize("engine", ["aiohttp"])
async def test_an_aiohttp_that_would_ignore_our_parser_is_refused_at_the_start(start, monkeypatch):
    monkeypatch.delattr(BaseProtocol, "_parser")
    with pytest.raises(InputError, match=r"has no RequestHandler\._parser"):
        await start()


async def test_ordinary_requests_leave_priority_its_connection_to_the_dsp(client, dsp):
    opened = []
    for body in (BODY, samples.request(EUI["A"]), BODY):
        await client.ask(post(body))
        opened.append(len(dsp.writers))
    assert opened == [1, 2, 2]


async def test_a_slow_dsp_is_a_504(start, connect, dsp, clock):
    client = await connect(await start(timeouts={"response_seconds": 0.5}))
    dsp.may_answer.clear()
    client.write(post())
    await eventually(lambda: dsp.requests)
    clock.now += 1
    status, head, _ = await client.answer()
    assert (status, b"error=http_response_timeout" in head) == (504, True)


@pytest.mark.parametrize(("sent", "phase", "seconds"), [(0, "idle", 61), (20, "head", 11), (200, "body", 11)])
async def test_idle_and_dribbling_clients_are_timed_out(gateway, client, clock, sent, phase, seconds):
    client.write(post()[:sent])
    await eventually(lambda: [link.phase for link in gateway.service.engine._links] == [phase])
    clock.now += seconds
    if sent:
        assert (await client.answer())[0] == 408
    assert await client.is_closed()
    assert gateway.service.engine.closed == {phase: 1}


async def test_a_client_that_does_not_read_holds_one_answer_and_is_timed_out(gateway, client, dsp, clock):
    dsp.reply = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (15 << 20, bytes(15 << 20))
    client.writer.transport.pause_reading()
    client.write(post() * 5)
    await eventually(lambda: [link.phase for link in gateway.service.engine._links] == ["writing"])
    clock.now += 300
    await eventually(lambda: not gateway.service.gate.lanes.priority.bytes.held)
    assert (len(dsp.requests), gateway.service.engine.closed) == (1, {"writing": 1})


async def test_a_client_that_goes_away_gives_back_what_it_held(gateway, client):
    pool = gateway.service.gate.lanes.ordinary.bytes
    client.write(post(samples.firmware(EUI["A"], 900_000, 1))[:100_000])
    await eventually(lambda: pool.held > 1_000_000)
    client.writer.close()
    await eventually(lambda: not pool.held and not gateway.service.engine.connections)


@pytest.mark.parametrize("limit", ["connections", "connections_per_client"])
async def test_hoarding_connections_keeps_nobody_out(start, connect, limit):
    gateway = await start(limits={limit: 5})
    for _ in range(20):
        newest = await connect(gateway)
        assert (await newest.ask(post()))[0] == 200
    assert (gateway.service.engine.connections, gateway.service.engine.closed) == (5, {"evicted": 15})


@pytest.mark.parametrize("engine", ["both"])
async def test_the_engines_agree_on_a_flood(start, connect, clock, engine):
    identity = {"source": "header", "trusted_proxies": ["127.0.0.0/8"], "clients": {"b": ["B"], "d": ["D"]}}
    sections = {"capacity": {"total": 40}, "identity": identity}
    gateways = [await start(listen={"engine": name}, **sections) for name in ("aiohttp", "httptools")]
    clients, rng, statuses = [await connect(gateway) for gateway in gateways], random.Random(1), set()
    for turn in range(1000):
        if turn in (700, 800):
            order = {"mode": "observe" if turn == 700 else "enforce", "reason": "test"}
            for gateway in gateways:
                await gateway.api("PUT", "/api/mode", TOKEN, json=order)
        user, srv = rng.choice("BBBD"), rng.choices(["4.2", "4.8.1", "2.2"], [20, 5, 1])[0]
        name = rng.choices([user.lower(), "d", "bdB"], [20, 1, 1])[0]
        body = samples.request(EUI[user], srv, command_variant=rng.choices([1, 4], [30, 1])[0], counter=turn)
        request = post(body, b"X-Client-Name: %b\r\n" % name.encode())
        clock.now += rng.expovariate(400)
        one, other = [undated(await client.ask(request)) for client in clients]
        assert one == other
        statuses.add(one[0])
    assert statuses == {200, 403, 503}

    async def counted_alike():
        one, other = [
            [await gateway.metric("fairgate_requests_total", outcome=outcome) for outcome in OUTCOMES]
            for gateway in gateways
        ]
        return one == other and sum(one) > 800

    await eventually(counted_alike)


HEADER = st.tuples(
    st.from_regex(rb"[Xx]-[A-C]{1,2}", fullmatch=True), st.from_regex(rb"[!-~]{0,12}", fullmatch=True)
)
REQUEST = st.builds(
    lambda frame, body, headers, target: frame(
        body, headers=b"".join(b"%b: %b\r\n" % h for h in headers), target=target
    ),
    st.sampled_from([post, chunked]),
    st.sampled_from([BODY, samples.request(EUI["B"], "1.1.1", command_variant=4), b"<a/>", BODY[:200]]),
    st.lists(HEADER, max_size=4),
    st.from_regex(rb"/[a-z%0-9/.?=&]{0,12}", fullmatch=True),
)


@pytest.mark.parametrize("engine", ["both"])
async def test_the_engines_agree_on_requests_split_anywhere(start, connect, dsp, engine):
    gateways = [await start(listen={"engine": name}) for name in ("aiohttp", "httptools")]
    clients, loop = [await connect(gateway) for gateway in gateways], asyncio.get_running_loop()

    async def play(client, requests, cuts):
        data = b"".join(requests)
        dsp.requests.clear()
        edges = sorted({0, len(data), *(cut % len(data) for cut in cuts)})
        for start, end in itertools.pairwise(edges):
            client.write(data[start:end])
            await asyncio.sleep(0.001)
        answers = [undated(await client.answer()) for _ in requests]
        seen = [(head.lower(), body) for head, body in dsp.requests]
        return [(re.sub(rb"Throttle-Warning.*\n", b"", head), body) for _, head, body in answers], seen

    @settings(max_examples=40)
    @given(st.lists(REQUEST, min_size=1, max_size=3), st.lists(st.integers(0, 5000), max_size=6))
    def agree(requests, cuts):
        one, other = (
            asyncio.run_coroutine_threadsafe(play(c, requests, cuts), loop).result() for c in clients
        )
        assert one == other

    await asyncio.to_thread(agree)
