"""Whatever becomes of a request, on either engine, the journal has it once."""

import asyncio
import gzip
import re

from aiohttp import web

from tests.support.gateway import Clock, eventually, running, write_config
from tests.support.journal import STRANGER, attempts, body, message, request_id, traced, whole
from tests.support.programs import free_port

NO_BORROWING = {"borrowing": False}
BY_HEADER = {"source": "header", "trusted_proxies": ["127.0.0.0/8"], "clients": {"a": ["A"], "b": ["B"]}}
TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


async def test_a_forwarded_request_is_kept_with_all_that_is_known_of_it(start, dsp, clock, tmp_path):
    async def slowly(request):
        clock.now += 0.25
        return web.Response(status=202)

    dsp.answer, wall = slowly, Clock(1_800_000_000.75)
    gateway = await start(wall, identity=BY_HEADER)
    headers = ("X-Client-Name: a", f"Traceparent: {TRACEPARENT}", "x-request-ID: order 7")
    assert await whole(gateway, [body("A", 7, "2.2")], *headers) == [202]
    (found,) = await attempts(gateway, request_id=request_id("A", 7).lower())
    assert found == {
        "time": "2027-01-15T08:00:00.500000+00:00",
        "request_id": request_id("A", 7),
        "user": "A",
        "sender": request_id("A", 7)[:23],
        "meter": "00-DB-12-34-56-78-90-A0",
        "client": "a",
        "address": "127.0.0.1",
        "srv": "2.2",
        "command_variant": 1,
        "priority": True,
        "outcome": "priority",
        "reason": None,
        "detail": None,
        "status": 202,
        "retry_after": None,
        "allocation": 226,
        "wait_ms": 0,
        "dsp_status": 202,
        "dsp_ms": 250,
        "traceparent": TRACEPARENT,
        "x_request_id": "order 7",
        "response_code": None,
        "node": gateway.service.node,
        "explanation": "Forwarded as a priority request; the DSP answered 202 in 250 ms. "
        "So far in that second A sent 0 ordinary requests against an allocation of 226 and 1 priority "
        "request, with none refused; all users together sent 0 against 270 available; "
        "the DSP was healthy and the mode was enforce.",
    }


async def test_each_refusal_of_a_flood_is_kept_and_explained(start):
    wall = Clock(1_800_000_000.5)
    gateway = await start(wall, traffic=NO_BORROWING)
    await whole(gateway, [body("A", 1)])
    assert await whole(gateway, [body("B", n) for n in range(20)]) == [200] * 4 + [503] * 16
    wall.now += 5
    await eventually(lambda: gateway.service.gate.tally.last_counts)

    refused = await attempts(gateway, user="b", outcome="refused")
    assert [each["request_id"] for each in refused] == [request_id("B", n) for n in range(4, 20)]
    assert refused[-1]["explanation"] == (
        "Refused with 503 (allocation-exceeded) because B was over its allocation and could borrow "
        f"no more, and told to retry in {refused[-1]['retry_after']} s; the DSP never saw it. "
        "In that second B sent 20 ordinary requests against an allocation of 4, with 16 refused; "
        "all users together sent 21 against 270 available; "
        "the DSP was healthy and the mode was enforce. "
        "That is a second of the clock; admission counts the second up to each request, which can hold more. "
        "Less is lent while priority traffic is past the reserve, and nothing if borrowing is off."
    )


async def test_every_attempt_at_one_request_is_found_in_order(start, dsp, clock):
    gateway = await start(traffic=NO_BORROWING)
    await whole(gateway, [body("B", n) for n in range(5)])
    clock.now, dsp.status = clock.now + 2, 500
    await whole(gateway, [body("B", 4)])
    dsp.status = 200
    await whole(gateway, [body("B", 4), body("B", 44)])
    found = await attempts(gateway, request_id=request_id("B", 4))
    assert [(each["status"], each["dsp_status"]) for each in found] == [(503, None), (500, 500), (200, 200)]


async def test_a_request_of_any_shape_is_found_by_its_request_id(start):
    gateway = await start()
    commented = body("A", 1).replace(b"<sr:Header>", b"<!-- <RequestID>no</RequestID> --><sr:Header>")
    await gateway.post(commented)
    await gateway.post(gzip.compress(body("A", 2)), headers={"Content-Encoding": "gzip"})
    await gateway.post(body("A", 3).decode().replace("UTF-8", "UTF-16").encode("utf-16"))
    await gateway.post(body("A", 4) + b" " * 100_000)
    await gateway.post(body("A", 5, command_variant=4, meter="00-db-00-00-00-00-00-0a"))
    found = await attempts(gateway)
    assert [each["request_id"] for each in found[:4]] == [request_id("A", n) for n in range(1, 5)]
    assert [each["outcome"] for each in await attempts(gateway, meter="00db00000000000a")] == ["exempt"]
    assert len(found) == 5


async def test_a_supplier_missing_from_the_portfolio_can_be_traced(start):
    gateway = await start()
    assert await whole(gateway, [body(STRANGER, n, "2.2") for n in range(3)]) == [403] * 3
    assert (await gateway.post(body(STRANGER, 3) + b" " * 100_000)).status == 403
    for asked in ({"user": STRANGER}, {"q": STRANGER.lower()}, {"outcome": "rejected"}):
        assert len(await attempts(gateway, **asked)) == 4
    (found,) = await attempts(gateway, request_id=request_id(STRANGER, 2))
    assert (found["user"], found["status"], found["reason"], found["priority"]) == (
        None,
        403,
        "unknown-sender",
        True,
    )
    assert f"The sender {STRANGER} is not a known user." in found["explanation"]


async def test_other_rejections_keep_whatever_could_be_read(start):
    gateway = await start(identity=BY_HEADER, limits={"body_bytes": 5000})
    assert await whole(gateway, [body("A", 1)], "X-Client-Name: nobody") == [403]
    assert (await gateway.post(body("A", 2), headers={"Connection": "close"})).status == 403
    assert await whole(gateway, [body("A", 3)], "X-Client-Name: b") == [403]
    assert await whole(gateway, [body("A", 4, "x"), b"junk"], "X-Client-Name: a") == [400, 400]
    assert await whole(gateway, [body("A", 5) * 20], "X-Client-Name: a", "X-Request-Id: big") == [413]
    assert await whole(gateway, [b"junk"], "Content-Length: 5") == [400]
    found = await attempts(gateway)
    assert [(each["request_id"], each["client"], each["reason"]) for each in found] == [
        (request_id("A", 1), "nobody", "unknown-client"),
        (request_id("A", 2), None, "unknown-client"),
        (request_id("A", 3), "b", "impersonation"),
        (request_id("A", 4), "a", "not-duis"),
        (None, "a", "not-duis"),
        (None, "a", "too-large"),
        (None, None, "malformed-http"),
    ]
    assert {each["user"] for each in found} == {None}
    assert found[5]["x_request_id"] == "big"


async def test_a_502_says_whether_the_dsp_may_have_seen_the_request(start, dsp):
    async def hang_up(request):
        request.transport.abort()
        return web.Response()

    dsp.answer = hang_up
    gateway = await start()
    assert await whole(gateway, [body("A", 1)]) == [502]
    gateway = await start(upstream={"url": f"http://127.0.0.1:{free_port()}"}, storage={"directory": "other"})
    assert await whole(gateway, [body("A", 2)]) == [502]
    (unseen,) = await attempts(gateway, outcome="failed")
    assert (unseen["request_id"], unseen["reason"]) == (request_id("A", 2), "connection_refused")
    assert "never saw it" in unseen["explanation"]

    gateway = await start(upstream={"url": dsp.url}, storage={"directory": "state"})
    (seen,) = await eventually(lambda: attempts(gateway, request_id=request_id("A", 1)))
    assert (seen["status"], seen["dsp_status"], seen["reason"]) == (502, None, "connection_terminated")
    assert "may have seen it" in seen["explanation"]


async def test_a_body_that_never_ends_is_dropped(start):
    gateway = await start()
    _, writer = await asyncio.open_connection(*gateway.service.traffic)
    writer.write(message(body("A", 1))[:-20])
    await eventually(lambda: any(link.moved for link in gateway.service.engine._links))
    writer.close()
    (found,) = await eventually(lambda: attempts(gateway))
    assert (found["request_id"], found["outcome"], found["reason"]) == (
        request_id("A", 1),
        "dropped",
        "incomplete",
    )


async def test_a_request_that_is_with_the_dsp_as_the_gateway_stops_is_kept(tmp_path, dsp, engine):
    async def never(request):
        dsp.bodies.append(b"")
        await asyncio.Event().wait()

    dsp.answer = never
    sections = {
        "upstream": {"url": dsp.url},
        "listen": {"engine": engine},
        "timeouts": {"drain_seconds": 0.05},
    }
    config = write_config(tmp_path, **sections)
    async with running(config) as gateway:
        _, writer = await asyncio.open_connection(*gateway.service.traffic)
        writer.write(message(body("A", 1)))
        await eventually(lambda: dsp.bodies)
    writer.close()
    async with running(config) as gateway:
        (found,) = await attempts(gateway, request_id=request_id("A", 1))
    assert found["outcome"] == "failed" and "may have seen it" in found["explanation"]


async def test_a_wait_for_a_turn_ends_in_an_answer_a_refusal_or_a_drop(start, dsp, clock):
    may_answer, usual = asyncio.Event(), dsp.answer

    async def held(request):
        answer = await usual(request)
        await may_answer.wait()
        return answer

    def waiting(count):
        return eventually(lambda: sum(gateway.service.gate.turns.waiting().values()) == count)

    def send(counter, srv):
        return asyncio.create_task(
            whole(gateway, [body("A", counter, srv, f"00-00-00-00-00-00-00-0{counter}")])
        )

    dsp.answer, gateway = held, await start(turns={"window": 1})
    first = send(1, "4.2")
    await eventually(lambda: dsp.bodies)
    ordinary, top_up = send(2, "4.2"), send(3, "2.2")
    _, leaving = await asyncio.open_connection(*gateway.service.traffic)
    leaving.write(message(body("A", 4, "2.2")))
    await waiting(3)
    clock.now += 0.25
    leaving.close()
    await waiting(2)
    await eventually(lambda: attempts(gateway, outcome="dropped"))
    clock.now += 0.5
    assert await ordinary == [503]
    may_answer.set()
    assert await first == await top_up == [200]

    found = {each["request_id"][-1]: each for each in await attempts(gateway)}
    assert [found[n]["wait_ms"] for n in "1234"] == [0, 750, 750, 250]
    assert found["2"]["explanation"].startswith(
        "Refused with 503 (dsp-busy) after waiting 750 ms because the DSP could take no more just then"
    )
    assert found["3"]["explanation"].startswith(
        "Forwarded as a priority request; it waited 750 ms for its turn"
    )
    assert (found["4"]["reason"], found["4"]["status"], len(dsp.bodies)) == ("client-gone", None, 2)


async def test_modes_observe_and_off_say_so(start):
    gateway = await start(traffic={"mode": "observe", "borrowing": False})
    await whole(gateway, [body("B", n) for n in range(5)])
    (found,) = await attempts(gateway, request_id=request_id("B", 4))
    assert (found["outcome"], found["reason"]) == ("borrowed", "allocation-exceeded")
    assert "enforce would have refused it" in found["explanation"]

    gateway = await start(traffic={"mode": "off"})
    await whole(gateway, [body(STRANGER, 1), b"junk"])
    found = await attempts(gateway, outcome="unmetered")
    assert [each["request_id"] for each in found] == [request_id(STRANGER, 1), None]


async def test_a_flood_is_thinned_for_its_user_alone_and_the_trace_says_so(start):
    traffic = {"borrowing": False, "priority_ceiling": 1}
    gateway = await start(traffic=traffic, journal={"refusals_per_second": 5})
    await whole(gateway, [body("B", n) for n in range(204)])
    await whole(gateway, [body("B", 300, "2.2"), body("B", 301, "2.2"), *(body("E", n) for n in range(4))])

    flooder, other = await traced(gateway, user="B", limit=1000), await traced(gateway, user="E")
    (note,) = flooder["notes"]
    thinned = int(re.search(r"of B were thinned: (\d+) were counted", note)[1])
    assert thinned > 100 and len(flooder["attempts"]) + thinned == 206
    assert flooder["attempts"][-1]["reason"] == "priority-ceiling"
    assert (len(other["attempts"]), other["notes"]) == (4, [])
    assert await gateway.metric("fairgate_journal_entries_not_kept_total", cause="thinned") == thinned
    assert (await traced(gateway, request_id=request_id("B", 999)))["notes"] == [note]
    assert (await traced(gateway, outcome="rejected"))["notes"] == []


async def test_a_forger_cannot_have_its_victims_refusals_thinned(start):
    gateway = await start(identity=BY_HEADER, traffic=NO_BORROWING, journal={"refusals_per_second": 5})
    await whole(gateway, [body("B", n) for n in range(100)], "X-Client-Name: a")
    await whole(gateway, [body("B", n) for n in range(8)], "X-Client-Name: b")
    refused = await traced(gateway, user="B", outcome="refused")
    assert (len(refused["attempts"]), refused["notes"]) == (4, [])
    assert (
        f"rejections of {request_id('B', 1)[:23]} were thinned"
        in (await traced(gateway, user="B"))["notes"][0]
    )


async def test_a_senders_text_stays_in_its_field(start, tmp_path):
    portfolio = f'user,party_id,role,eui64,meters\n"Énergie %s ""x"" .*",P,IS,{STRANGER},5\n'
    (tmp_path / "portfolio.csv").write_text(portfolio, encoding="utf-8")
    gateway = await start()
    await whole(gateway, [body(STRANGER, 1)], "X-Request-Id: a\tb\u2028%d" + "c" * 500)
    (found,) = await attempts(gateway, user='énergie %s "x" .*')
    assert found["x_request_id"] == "a\\tb\\u2028%d" + "c" * 192
    assert (found["user"], found["detail"]) == ('Énergie %s "x" .*', None)


async def test_switched_off_it_keeps_nothing_and_says_so(start, tmp_path):
    gateway = await start(journal={"enabled": False})
    assert await whole(gateway, [body("A", 1), body(STRANGER, 1)]) == [200, 403]
    found = await traced(gateway)
    assert found["attempts"] == [] and "journal.enabled = false" in found["notes"][0]
    assert not (tmp_path / "state" / "journal.sqlite").exists()
