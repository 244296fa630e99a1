"""The fast engine scans a message just as its parser would read it, or not at all."""

import asyncio

import httptools
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.admission import Decision
from gateway.duis import find_usual
from gateway.engines import wire
from gateway.engines.usual import usual_answer, usual_request
from gateway.proxy.exchange import Exchange
from gateway.proxy.headers import first, to_user
from gateway.proxy.identity import Peer
from loadtests import samples
from tests.support.gateway import EUI, eventually, write_config
from tests.support.wire import BODY, fields, post

REQUEST = (
    b"POST /api/v1/serviceS?a=%20 HTTP/1.1\r\nHost: g:1\r\nConnection: keep-alive\r\n"
    b"Content-Length: 12\r\nContent-Type: text/xml; charset=utf-8"
)
ANSWER = (
    b"HTTP/1.1 200 OK\r\nServer: s\r\ncontent-length: 12\r\nThrottle-Reason: no\r\nConnection: Keep-Alive"
)
FIELDS = [
    b"\r\n%b: %b" % (spell(name), value)
    for spell in (bytes, bytes.lower, bytes.upper)
    for name, value in (
        (b"Content-Length", b"12"),
        (b"Content-Length", b"5"),
        (b"Transfer-Encoding", b"chunked"),
        (b"Content-Encoding", b"gzip"),
        (b"Connection", b"close"),
        (b"Proxy-Connection", b"close"),
        (b"Connection", b"upgrade\r\nUpgrade: h2c"),
        (b"Expect", b"100-continue"),
        (b"X-Content-Length", b"7"),
    )
]
PIECES = [b"", *(bytes([byte]) for byte in b" \t\r\n\0\x7f\xe9:,+-014#"), b"\r\n", b"\r\n ", *FIELDS]
EDITS = st.lists(st.tuples(st.integers(0, 130), st.integers(0, 2), st.sampled_from(PIECES)), max_size=3)


def edited(head, edits, field):
    for at, cut, piece in edits:
        head = head[:at] + piece + head[at + cut :]
    return head + field


class Parsed:
    def __init__(self, kind, data):
        self.line, self.headers, self.body, self.ends = b"", [], b"", []
        self.parser = kind(self)
        self.parser.feed_data(data)

    def on_url(self, part):
        self.line += part

    on_status = on_url

    def on_header(self, name, value):
        self.headers.append((name, value))

    def on_body(self, chunk):
        self.body += chunk

    def on_message_complete(self):
        self.ends.append((len(self.body), self.parser.get_http_version(), self.parser.should_keep_alive()))


@settings(max_examples=1500)
@given(EDITS, st.just(b"") | st.sampled_from(FIELDS))
def test_a_request_is_read_as_the_parser_reads_it(edits, field):
    assert usual_request(REQUEST)
    if usual := usual_request(head := edited(REQUEST, edits, field)):
        parsed = Parsed(httptools.HttpRequestParser, head + wire.END_OF_HEAD + bytes(usual.length))
        assert (parsed.line, parsed.headers) == (usual.target, usual.headers)
        assert (parsed.parser.get_method(), parsed.ends) == (b"POST", [(usual.length, "1.1", True)])
        assert wire.framing(parsed.line, parsed.headers, len(head)) == (usual.length, False)
        assert first(parsed.headers, b"content-encoding") is None


@settings(max_examples=1500)
@given(EDITS, st.just(b"") | st.sampled_from(FIELDS))
def test_an_answer_is_read_as_the_parser_reads_it(edits, field):
    assert usual_answer(ANSWER)
    if usual := usual_answer(head := edited(ANSWER, edits, field)):
        parsed = Parsed(httptools.HttpResponseParser, head + wire.END_OF_HEAD + bytes(usual.length))
        assert (parsed.parser.get_status_code(), parsed.ends) == (usual.status, [(usual.length, "1.1", True)])
        line = b"HTTP/1.1 %d %b" % (usual.status, parsed.line)
        assert usual.first_line + usual.for_user == wire.head(line, to_user(parsed.headers, usual.length))


@pytest.mark.parametrize("status", [b"100", b"101", b"204", b"304"])
def test_an_answer_that_has_no_body_is_left_to_the_parser(status):
    assert usual_answer(ANSWER.replace(b"200", status)) is None


fast_engine_only = pytest.mark.parametrize("engine", ["httptools"])
SENT = (
    b"X-Forwarded-User: a\r\nTE: trailers\r\nx_FORWARDED-for: 1.2.3.4\r\nTraceParent: 00-1\r\nCookie: a\r\n"
    b"Connection: Keep-Alive\r\nForwarded: for=x\r\nCookie: b\r\nProxy-Authorization: c\r\nX-Fwd: d\r\n"
)
BY_HEADER = {"source": "header", "header": "X-Forwarded-User", "trusted_proxies": ["127.0.0.0/8"]}


@fast_engine_only
@pytest.mark.parametrize("identity", [{}, BY_HEADER | {"clients": {"a": ["A"]}}], ids=["trusted", "header"])
@pytest.mark.parametrize("preserve_host", [False, True])
@pytest.mark.parametrize("identify_client", [False, True])
async def test_scanned_or_parsed_the_same_bytes_go_on(
    start, dsp, connect, identity, preserve_host, identify_client
):
    upstream = {"url": dsp.url + "/v2", "preserve_host": preserve_host, "identify_client": identify_client}
    client = await connect(await start(upstream=upstream, identity=identity))
    answer = b"HTTP/1.1 200 \r\nTHROTTLE-x: 1\r\nContent-Length: 2\r\nKeep-Alive: max=9\r\nA: b\r\n%b\r\nok"
    answers = []
    for unusual in (b"", b"Proxy-Connection: keep-alive\r\n"):
        dsp.reply, request = answer % unusual, post(headers=SENT + unusual)
        assert bool(usual_request(request.partition(wire.END_OF_HEAD)[0])) != bool(unusual)
        assert bool(usual_answer(dsp.reply.partition(wire.END_OF_HEAD)[0])) != bool(unusual)
        answers.append(await client.ask(request))
    assert dsp.requests[0] == dsp.requests[1]
    assert (b"X-Forwarded-User" in dsp.requests[0][0]) != identify_client
    assert answers[0] == answers[1]
    assert fields(answers[0][1])[3:] == [b"A: b", b"Content-Length: 2"]


async def send_apart(gateway, client, head, *pieces):
    client.write(head + wire.END_OF_HEAD)
    await eventually(lambda: [link.phase for link in gateway.service.engine._links] == ["body"])
    for piece in pieces:
        client.write(piece)
        await asyncio.sleep(0.01)


@fast_engine_only
async def test_a_body_sent_apart_from_its_head_is_scanned_too(start, dsp, connect, monkeypatch):
    monkeypatch.setattr(httptools, "HttpRequestParser", lambda _: None)
    gateway = await start()
    client = await connect(gateway)
    whole = await client.ask(post(headers=SENT))
    await send_apart(gateway, client, *post(headers=SENT).split(wire.END_OF_HEAD))
    assert (await client.answer(), dsp.requests[1]) == (whole, dsp.requests[0])


async def test_whatever_follows_a_head_alone_is_read_in_order_or_timed_out(start, dsp, connect, clock):
    gateway, head = await start(), post().partition(wire.END_OF_HEAD)[0]
    client = await connect(gateway)
    for pieces, answers in (([BODY[:9], BODY[9:]], 1), ([BODY + post()], 2)):
        await send_apart(gateway, client, head, *pieces)
        assert [(await client.answer())[0] for _ in range(answers)] == [200] * answers
    assert [body for _, body in dsp.requests] == [BODY] * 3
    await send_apart(gateway, client, head)
    clock.now += 11
    assert (await client.answer())[0] == 408


@fast_engine_only
async def test_a_reload_applies_to_a_request_that_was_scanned_and_is_waiting(start, dsp, connect, tmp_path):
    gateway = await start(turns={"window": 1})
    dsp.may_answer.clear()
    ahead, waiting = await connect(gateway), await connect(gateway)
    ahead.write(post())
    await eventually(lambda: dsp.requests)
    waiting.write(post(headers=b"X-Forwarded-For: 1.2.3.4\r\nCookie: a\r\n"))
    await eventually(lambda: gateway.service.gate.turns.any_waiting)
    write_config(tmp_path, upstream={"identify_client": True})
    await gateway.service.control.reload("test")
    dsp.may_answer.set()
    assert (await waiting.answer())[0] == 200
    head, body = dsp.requests[1]
    assert (b"1.2.3.4" in head, body) == (False, BODY)
    assert {b"X-Forwarded-For: 127.0.0.1", b"Cookie: a"} <= set(fields(head))


@fast_engine_only
async def test_the_released_short_cuts_still_work_for_programs_that_use_them(start):
    gate = (await start(traffic={"borrowing": False})).service.gate
    body, peer = samples.request(EUI["E"]), Peer("127.0.0.1")
    route = gate.usual_route(find_usual(body).groups())
    assert (route.user, gate.refuse_again(route, peer, [])) == ("E", None)
    while not route.refused:
        refusal = Exchange(gate, peer, b"POST", b"/s", []).whole(body, route)
    assert gate.refuse_again(route, peer, []).status == refusal.status == 503
    assert usual_answer(ANSWER).as_bytes(Decision("borrowed", 5, 0), b"x") == (
        b'HTTP/1.1 200 OK\r\nThrottle-Class: borrowed\r\nRateLimit-Policy: "allocation";q=5;w=1\r\n'
        b'RateLimit: "allocation";r=0;t=1\r\nServer: s\r\nContent-Length: 12\r\n\r\nx'
    )
