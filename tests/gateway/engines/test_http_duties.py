"""What RFC 9110 and 9112 ask of a gateway, and what balancers and the DSP need of one."""

import asyncio
import base64
import re
import socket
import ssl
import time
from email.utils import parsedate_to_datetime

import pytest
import trustme

from loadtests import samples
from tests.support.certificates import client_context, write_authorities, write_own
from tests.support.gateway import EUI, eventually, logged, write_config
from tests.support.programs import free_port
from tests.support.wire import fields, post

FLOOD = post(samples.request(EUI["E"]))
V2 = b"\r\n\r\n\0\r\nQUIT\n"
FORGED = (
    b"Forwarded: for=192.0.2.66\r\nx-forwarded-for: 192.0.2.66\r\nX_Forwarded_For: 192.0.2.66\r\n"
    b"X-Real-IP: 192.0.2.66\r\nClient-Cert: :AA:\r\nFairgate_Client: other\r\n"
)


def date(head):
    (found,) = re.findall(rb"\nDate: (.* GMT)\r", head)
    return parsedate_to_datetime(found.decode()).timestamp()


async def test_our_own_answers_are_dated_and_a_repeated_refusal_keeps_up(start, connect):
    gateway = await start(traffic={"borrowing": False}, upstream={"url": f"http://127.0.0.1:{free_port()}"})
    client, began = await connect(gateway), time.time()
    answers = [await client.ask(each) for each in (post(b"junk"), FLOOD, FLOOD, post())]
    assert [status for status, _, _ in answers] == [400, 502, 503, 502]
    assert all(began - 60 < date(head) <= time.time() for _, head, _ in answers)

    async def later():
        return min([date((await client.ask(each))[1]) for each in (FLOOD, post())]) > began + 1

    await eventually(later)


@pytest.mark.parametrize("hosts", [b"", b"Host: g\r\nhost: g\r\n", b"Host: a b\r\n", b"Host: g/h\r\n"])
async def test_there_must_be_one_host(start, connect, dsp, hosts):
    client = await connect(await start())
    status, _, body = await client.ask(post().replace(b"Host: g\r\n", hosts))
    assert (status, b"Host header" in body, dsp.requests) == (400, True, [])


@pytest.mark.parametrize("name", [b"User-Agent", b"Content-Type", b"X-Any"])
async def test_a_repeated_header_passes_as_it_came(start, connect, dsp, name):
    repeated = [name + b": a/1", name.lower() + b": b/\xe9"]
    status, _, _ = await (await connect(await start())).ask(post(headers=b"\r\n".join([*repeated, b""])))
    assert (status, fields(dsp.requests[0][0])[1:-1]) == (200, repeated)


async def test_an_untidy_answer_from_the_dsp_is_passed_on_tidied(start, connect, dsp):
    client = await connect(await start())
    for dsp.reply in (
        b"HTTP/1.1 200 OK\r\nX: a\r\n b\r\nContent-Length: 2\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nX:\r\n\ta b\r\nContent-Length : 2\r\n\r\nok",
        b"HTTP/1.1 200 OK\nX: a b\nContent-Length: 2\n\nok",
        b"HTTP/1.1 200 OK\r\nX: a b\r\nTransfer-Encoding: chunked\r\n\r\n02  \r\nok\r\n0 ;x=y\r\n\r\n",
    ):
        status, head, body = await client.ask(post())
        assert (status, fields(head)[3:], body) == (200, [b"X: a b", b"Content-Length: 2"], b"ok")
    assert len(dsp.writers) == 1


async def test_one_that_could_be_read_in_two_ways_is_a_502(start, connect, dsp):
    client, dsp.hang_up = await connect(await start()), True
    for rest in (
        b"X: a\rThrottle-Reason: b\r\nContent-Length: 2\r\n\r\nok",
        b"X: a\0b\r\nContent-Length: 2\r\n\r\nok",
        b"Content-Length: 2\r\n 0\r\n\r\nok",
        b"Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n2\nok\n0\n\n",
        b"Transfer-Encoding: chunked\r\n \r\n\r\n2\r\nok\r\n0\r\n\r\n",
    ):
        dsp.reply = b"HTTP/1.1 200 OK\r\n" + rest
        status, _, body = await client.ask(post())
        assert (status, b"may have seen" in body) == (502, True), rest


async def test_http_1_0_needs_no_host(start, connect):
    assert (await (await connect(await start())).ask(post().replace(b"1\r\nHost: g", b"0")))[0] == 200


@pytest.mark.parametrize(
    ("target", "onward"),
    [(b"http://h:1?x=/a", b"/?x=/a"), (b"http://h:1", b"/"), (b"HTTP://h:1//a?b", b"//a?b")],
)
async def test_an_absolute_target_keeps_its_query_and_stands_for_host(start, connect, dsp, target, onward):
    client = await connect(await start(upstream={"url": dsp.url, "preserve_host": True}))
    await client.ask(post(target=target))
    assert dsp.requests[0][0].startswith(b"POST %b HTTP/1.1\r\nHost: h:1\r\n" % onward)


@pytest.mark.parametrize("status", [None, 429])
async def test_a_refusal_is_a_503_unless_429_is_chosen(start, connect, status):
    client = await connect(
        await start(traffic={"borrowing": False} | ({"refusal_status": 429} if status else {}))
    )
    await client.ask(FLOOD)
    for _ in range(3):
        got, head, body = await client.ask(FLOOD)
        assert (got, b"Throttle-Reason" in head, b'"status": %d' % got in body) == (status or 503, True, True)


@pytest.mark.parametrize("probe", [b"OPTIONS / HTTP/1.0", b"GET /up HTTP/1.1\r\nHost: g", b"GET / HTTP/1.1"])
async def test_probes_do_not_crowd_real_errors_out_of_the_log(start, connect, caplog, probe):
    gateway = await start(logging={"lines_per_minute": 2})
    for request in [probe + b"\r\n\r\n"] * 5 + [post(b"junk"), b"POST / HTTP/1.1\r\n\r\n"]:
        assert (await (await connect(gateway)).ask(request))[0] == 400
    assert [len(logged(caplog, event)) for event in ("not-duis", "malformed-http")] == [1, 1]
    assert gateway.service.gate.tally.rejections == {"not-duis": 1, "malformed-http": 1}


async def test_the_dsp_is_told_each_clients_own_identity_and_nothing_forged(start, connect, dsp, tmp_path):
    ca, names = trustme.CA(), ["Supplier-A", "provider"]
    write_authorities(tmp_path / "ca.pem", ca)
    write_own(tmp_path / "own.pem", ca.issue_cert("127.0.0.1"))
    gateway = await start(
        tls={"certificate": "own.pem", "client_ca": "ca.pem"},
        identity={"source": "certificate", "clients": {name: ["A"] for name in names}},
    )
    certificates = [ca.issue_cert(name.lower()) for name in names]
    clients = [await connect(gateway, ssl=client_context(ca, certificate=each)) for each in certificates]
    await clients[0].ask(post(headers=FORGED))
    assert FORGED in dsp.requests[0][0]
    write_config(tmp_path, upstream={"identify_client": True})
    await gateway.service.control.reload("test")
    clients += [await connect(gateway, ssl=client_context(ca, certificate=each)) for each in certificates]
    for client, name, certificate in list(zip(clients, names * 2, certificates * 2, strict=True)) * 3:
        await client.ask(post(headers=FORGED + b"Connection: keep-alive\r\n"))
        der = ssl.PEM_cert_to_DER_cert(certificate.cert_chain_pems[0].bytes().decode())
        assert sorted(fields(dsp.requests[-1][0])[1:]) == [
            b"Client-Cert: :%b:" % base64.b64encode(der),
            b"Content-Length: %d" % len(dsp.requests[-1][1]),
            b"Fairgate-Client: " + name.encode(),
            b"Forwarded: for=127.0.0.1;proto=https",
            b"X-Forwarded-For: 127.0.0.1",
        ]


@pytest.fixture
async def balanced(start, dsp):
    return await start(
        listen={"proxy_protocol_from": ["127.0.0.1"]},
        upstream={"url": dsp.url, "identify_client": True},
        identity={"source": "header", "trusted_proxies": ["127.0.0.0/8"], "clients": {"a": ["A"]}},
    )


@pytest.mark.parametrize(
    ("header", "told"),
    [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 5 6\r\n", b"192.0.2.7"),
        (b"PROXY TCP6 2001:db8::7 ::1 5 6\r\n", b'"[2001:db8::7]"'),
        (b"PROXY UNKNOWN\r\n", b"127.0.0.1"),
        (V2 + b"\x21\x11\0\x10" + socket.inet_aton("192.0.2.7") + bytes(8) + b"\x04\0\x01x", b"192.0.2.7"),
        (V2 + b"\x21\x21\0\x24" + bytes(15) + b"\x07" + bytes(20), b'"[::7]"'),
        (V2 + b"\x20\0\0\0", b"127.0.0.1"),
    ],
    ids=range(6),
)
async def test_a_trusted_balancer_says_where_a_connection_came_from(balanced, connect, dsp, header, told):
    for cut in (0, 3, 14):
        client = await connect(balanced)
        client.write(header[:cut])
        await asyncio.sleep(0.01)
        assert (await client.ask(header[cut:] + post(headers=b"X-Client-Name: A\r\n")))[0] == 200
        assert {b"Forwarded: for=%b;proto=http" % told, b"Fairgate-Client: a"} <= set(
            fields(dsp.requests[-1][0])
        )


async def test_the_proxy_header_is_required_of_balancers_and_believed_from_nobody_else(
    balanced, connect, dsp
):
    bad = [
        b"",
        b"PROXY TCP4 1.2.3 ::1 5 6\r\n",
        b"PROXY " + b"x" * 200,
        V2 + b"\x21\x11\0\x01x",
        V2 + b"\x31\0\0\0",
    ]
    for header in bad:
        client = await connect(balanced)
        client.write(header + post())
        assert await client.is_closed()
    assert await balanced.metric("fairgate_handshake_failures_total", cause="proxy-header") == len(bad)
    stranger = await connect(balanced, local_addr=("127.0.0.2", 0))
    assert (await stranger.ask(b"PROXY TCP4 192.0.2.7 192.0.2.1 5 6\r\n" + post()))[0] == 400
    assert dsp.requests == []


async def test_clients_behind_a_balancer_each_have_their_own_limit(start, connect):
    gateway = await start(listen={"proxy_protocol_from": ["127.0.0.1"]}, limits={"connections_per_client": 2})
    for host in (1, 2, 3, 3, 3):
        await (await connect(gateway)).ask(b"PROXY TCP4 192.0.2.%d 192.0.2.9 5 6\r\n" % host + post())
    assert gateway.service.engine.closed == {"evicted": 1}
