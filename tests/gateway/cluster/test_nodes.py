import asyncio
import contextlib
import gc
import json
import signal
import time
from dataclasses import replace

import pytest
import trustme
from redis.asyncio import Redis

from gateway.config import load_config
from gateway.monthly.months import month_of
from gateway.monthly.publications import publish
from gateway.runtime.addresses import parse_address
from loadtests import storm
from loadtests.driver import drive, seconds_behind
from tests.support.cluster import EVEN, UNEVEN, all_say, ready
from tests.support.gateway import TOKEN, eventually, serving
from tests.support.programs import fairgate, free_port, require
from tests.support.redis import redis_server

# The fair shares are the same. With B at 1,500, five busy processes would leave two cores no slack.
LIGHTER_STORM = [replace(flow, rate=min(flow.rate, 300)) for flow in storm.STORM]


async def undisturbed_storm(gateways, spread, seconds, redis, frozen_at=None):
    """A machine that pauses a process for a third of a second changes what is owed.

    A late driver sends C more than its allocation in a second, and a late Redis leaves each gateway its own
    share. So such a run is made again. The last is judged whatever happened, in case the fault is ours.
    """

    async def losses():
        return sum([await gateway.metric("fairgate_cluster_redis_lost_total") for gateway in gateways])

    addresses = [parse_address(gateways[index].traffic.removeprefix("http://")) for index in spread]
    for _ in range(4):
        redis.send_signal(signal.SIGCONT)
        await ready(gateways)
        await asyncio.sleep(1)  # or two storms together would put E over its allocation
        expected_losses = await losses() + (len(gateways) if frozen_at else 0)
        with contextlib.ExitStack() as stack:
            if frozen_at:
                freeze = asyncio.get_running_loop().call_later(frozen_at, redis.send_signal, signal.SIGSTOP)
                stack.callback(freeze.cancel)
            gc.disable()  # a full collection would pause the driver and the DSP, which are in this process
            stack.callback(gc.enable)
            results = await drive(LIGHTER_STORM, addresses, seconds)
        pause = seconds_behind(LIGHTER_STORM, results, seconds) + max(sent.seconds for sent in results)
        if pause < 0.3 and await losses() == expected_losses:
            break
    scores = storm.score(results, seconds)
    assert [name for name, score in scores.items() if score.lost] == ["B", "D"]
    return {name: score.delivered_per_second for name, score in scores.items()}


@pytest.mark.slow
@pytest.mark.timeout(400)
async def test_three_processes_keep_the_promises_in_the_storm_and_with_redis_frozen(nodes, redis):
    began = time.monotonic()
    gateways = await nodes(3, {"redis_url": redis.url}, serving)
    rates, fair = await undisturbed_storm(gateways, UNEVEN, 10, redis), storm.fair_rates()
    assert [rates[user] for user in "BD"] == pytest.approx([fair[user] for user in "BD"], rel=0.2)
    assert sum(rates[user] for user in "ABCDE") >= 0.9 * 270
    calls = sum([await gateway.metric("fairgate_cluster_redis_calls_total") for gateway in gateways])
    assert calls < (time.monotonic() - began) * 3 * 200

    rates = await undisturbed_storm(gateways, EVEN, 9, redis, frozen_at=storm.SETTLED_FROM)
    assert 200 < sum(rates.values()) <= 300
    await all_say(gateways, "fallback", 1)
    assert all([await gateway.metric("fairgate_cluster_redis_lost_total") for gateway in gateways])
    redis.send_signal(signal.SIGCONT)
    await ready(gateways)
    gateways[2].process.kill()
    await ready(gateways[:2])


async def test_an_allocation_of_one_is_kept_and_spent_once_across_three_nodes(nodes, redis, patient):
    gateways = await nodes(3, {"redis_url": redis.url}, traffic={"borrowing": False})
    await ready(gateways)
    for first in gateways:
        await asyncio.sleep(1.05)
        assert [(await gateway.send("E")).status for gateway in (first, *gateways)] == [200, 503, 503, 503]


async def test_orders_allocations_and_counts_reach_every_node_across_an_outage(nodes, tmp_path):
    port = free_port()
    cluster = {"redis_url": f"redis://127.0.0.1:{port}"}
    one, two = gateways = await nodes(2, cluster, traffic={"borrowing": False})
    await all_say(gateways, "fallback", 1)
    statuses = [(await gateway.send("B")).status for gateway in gateways for _ in range(5)]
    assert statuses == [200, 200, 503, 503, 503] * 2  # a third each, rounded up
    raised = {"allocation": 9, "reason": "test", "expires_in_seconds": 600}
    await one.api("PUT", "/api/overrides/F", TOKEN, json=raised)
    portfolio = tmp_path / "0" / "portfolio.csv"
    portfolio.write_text(portfolio.read_text().replace(",1200,", ",2400,"))
    publish(load_config(tmp_path / "0" / "gateway.toml"), month_of(time.time()), time.time())

    def reported(node):
        done = fairgate(
            "report", tmp_path / node / "gateway.toml", "--from", "2020-01-01", "--format", "json"
        )
        return json.loads(done.stdout)["summary"]["throttled"]

    with redis_server(tmp_path, "--save", "", port=port) as server:
        await ready(gateways)
        await eventually(lambda: [two.service.gate.limits.allocations[user] for user in "BF"] == [9, 9])
        async with Redis.from_url(server.url) as client:
            await client.flushall()
        await two.api("PUT", "/api/mode", TOKEN, json={"mode": "observe", "reason": "test"})
        await eventually(lambda: one.service.gate.mode == "observe")
        await all_say(gateways, "config_disagreement", 0)
        await nodes(1, cluster, first=2, capacity={"total": 400})
        await all_say(gateways, "config_disagreement", 1)

        async def counted_once():
            return [await asyncio.to_thread(reported, node) for node in "01"] == [6, 6]

        await eventually(counted_once)


async def test_passwords_and_tls_directly_and_through_sentinel(nodes, tmp_path, monkeypatch):
    program = require("redis-server", "/usr/bin:/usr/local/bin")  # the bundled one has no TLS
    ca, port, sentinel_port = trustme.CA(), free_port(), free_port()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    tls = "tls-cert-file own.pem\ntls-key-file own.pem\ntls-ca-cert-file ca.pem\ntls-auth-clients no\n"
    (tmp_path / "redis.conf").write_text(f"{tls}tls-port {port}\nrequirepass sesame\n")
    (tmp_path / "sentinel.conf").write_text(
        f"{tls}tls-port {sentinel_port}\ntls-replication yes\nrequirepass watchword\n"
        f"sentinel monitor Main 127.0.0.1 {port} 1\nsentinel auth-pass Main sesame\n"
    )
    direct = {"redis_url": f"rediss://127.0.0.1:{port}", "ca": tmp_path / "ca.pem"}
    watched = {
        "redis_url": "rediss://Main",
        "sentinels": [f"127.0.0.1:{sentinel_port}"],
        "sentinel_tls": True,
    }
    with (
        redis_server(tmp_path, program=program, first=["redis.conf"]),
        redis_server(tmp_path, "--sentinel", program=program, first=["sentinel.conf"]),
    ):
        await all_say(await nodes(1, direct), "fallback", 1)
        monkeypatch.setenv("FAIRGATE_REDIS_PASSWORD", "sesame")
        await all_say(await nodes(1, direct, first=1), "fallback", 0)
        await all_say(await nodes(1, direct | watched, first=2), "fallback", 1)
        monkeypatch.setenv("FAIRGATE_SENTINEL_PASSWORD", "watchword")
        await all_say(await nodes(1, direct | watched, first=3), "fallback", 0)


async def test_sentinel_fails_over(nodes, redis, tmp_path):
    watching = f"sentinel monitor Main 127.0.0.1 {redis.port} 1\nsentinel down-after-milliseconds Main 500\n"
    (tmp_path / "sentinel.conf").write_text(watching + "sentinel failover-timeout Main 2000\n")
    with redis_server(tmp_path, "--replicaof", "127.0.0.1", redis.port):
        async with Redis.from_url(redis.url) as client:

            async def replicated():
                return (await client.info("replication")).get("slave0", {}).get("state") == "online"

            await eventually(replicated)
        with redis_server(tmp_path, "--sentinel", first=["sentinel.conf"]) as sentinel:
            gateways = await nodes(
                1, {"redis_url": "redis://Main", "sentinels": [f"127.0.0.1:{sentinel.port}"]}
            )
            await ready(gateways)
            await eventually(lambda: "known-replica" in (tmp_path / "sentinel.conf").read_text())
            redis.kill()
            await all_say(gateways, "fallback", 1)
            assert (await gateways[0].send("A")).status == 200
            await ready(gateways)
