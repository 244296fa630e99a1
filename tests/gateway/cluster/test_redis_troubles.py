"""Failovers, full memory, Redis Cluster, access rules, clocks, and a gateway that is cut off."""

import asyncio
import math
import re
import ssl
import time
from pathlib import Path

import pytest
import trustme
from redis.asyncio import Redis

from allocator.errors import InputError
from gateway.admission import Limits
from gateway.cluster import _master
from gateway.cluster.authority import Ask, Authority
from gateway.cluster.connection import connect
from gateway.cluster.trial import try_redis
from gateway.config.cluster import ClusterSettings
from gateway.runtime import logs
from tests.support.certificates import write_authorities, write_own
from tests.support.cluster import all_say, ready
from tests.support.gateway import TOKEN, eventually, logged, write_config
from tests.support.programs import fairgate, free_port, require
from tests.support.redis import Relay, redis_server, redis_with_a_clock, tell

pytestmark = pytest.mark.usefixtures("patient")
AT_ONCE = ("--repl-diskless-sync-delay", 0)


@pytest.fixture(autouse=True)
def _whole_ration_of_log_lines(monkeypatch):
    monkeypatch.setattr(logs, "_ration", logs.Ration(30))


async def mode_spreads(one, other, mode):
    await one.api("PUT", "/api/mode", TOKEN, json={"mode": mode, "reason": "test"})
    await eventually(lambda: other.service.gate.mode == mode)


def admitting_on(server):
    """Whether a gateway's admission reaches this server between one call and the next."""
    seen = set()

    async def admitting():
        seen.add(await tell(server, "HGET", "{fairgate}:1:admission", "now"))
        return len(seen - {None}) > 2

    return admitting


@pytest.mark.parametrize("demoted", [True, False])
async def test_a_failover_behind_one_address_is_followed(
    nodes, redis, tmp_path, monkeypatch, caplog, demoted
):
    monkeypatch.setattr(_master, "RENEW_SECONDS", 600 if demoted else 1)
    with redis_server(tmp_path, "--save", "", *AT_ONCE) as new:
        async with Relay(redis.port).running() as address:
            gateways = await nodes(2, {"redis_url": address.url})
            await ready(gateways)
            if demoted:
                await tell(redis, "REPLICAOF", "127.0.0.1", new.port)
                await eventually(
                    lambda: any("read only" in line["error"] for line in logged(caplog, "redis-lost"))
                )
            address.port = new.port
            await eventually(admitting_on(new))
            await ready(gateways)
            await mode_spreads(*gateways, "observe")
            lost = [await gateway.metric("fairgate_cluster_redis_lost_total") for gateway in gateways]
            assert demoted or lost == [0, 0]


async def test_at_maxmemory_the_mode_spreads_and_what_fails_is_reported(nodes, redis, caplog):
    gateways = await nodes(2, {"redis_url": redis.url})
    await ready(gateways)
    await tell(redis, "CONFIG", "SET", "maxmemory", 1)
    await all_say(gateways, "sharing_failed", 1)
    await mode_spreads(*gateways, "observe")
    await ready(gateways)
    assert "maxmemory" in logged(caplog, "redis-failed")[-1]["error"]
    assert "maxmemory" in gateways[0].service.notices["sharing"]
    await tell(redis, "CONFIG", "SET", "maxmemory", 0)
    await all_say(gateways, "sharing_failed", 0)


async def test_a_redis_that_evicts_our_keys_is_warned_of_and_leaves_each_gateway_its_share(nodes, redis):
    gateways = await nodes(
        2, cluster := {"redis_url": redis.url, "nodes_if_unknown": 2}, capacity={"total": 30}
    )
    await ready(gateways)
    await tell(redis, "CONFIG", "SET", "maxmemory-policy", "volatile-lru")
    assert "is volatile-lru" in await try_redis(ClusterSettings(**cluster))
    await tell(redis, "CONFIG", "SET", "maxmemory", 1)
    await all_say(gateways, "fallback", 1)
    began, passed = time.monotonic(), 0
    while time.monotonic() < began + 2.5:  # by when the list of gateways has been evicted several times
        passed += [(await gateway.send("A")).status for gateway in gateways].count(200)
        await asyncio.sleep(0.01)
    assert 0 < passed <= 30 * math.ceil(time.monotonic() - began)
    assert "1/2 of capacity. Redis has lost its counts" in gateways[0].service.notices["redis"]
    assert await gateways[0].metric("fairgate_cluster_counts_lost_total") > 1
    await tell(redis, "CONFIG", "SET", "maxmemory", 0)
    await ready(gateways)


def test_a_redis_py_that_would_ignore_our_authority_is_refused(tmp_path, monkeypatch):
    write_authorities(tmp_path / "ca.pem", trustme.CA())
    settings = ClusterSettings(redis_url="rediss://127.0.0.1:1", ca=tmp_path / "ca.pem")
    connect(settings)
    monkeypatch.setattr(
        "redis.asyncio.connection.RedisSSLContext.get", lambda _: ssl.create_default_context()
    )
    with pytest.raises(InputError, match=r"would ignore cluster\.ca"):
        connect(settings)


async def test_redis_cluster_is_followed_to_the_node_that_has_our_keys(nodes, tmp_path):
    def member(name):
        options = ("--cluster-enabled", "yes", "--cluster-config-file", name, "--cluster-port", free_port())
        return redis_server(tmp_path, "--save", "", *options, program=require("redis-server", "/usr/bin"))

    with member("one") as one, member("two") as two:
        await tell(two, "CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        bus = await tell(two, "CONFIG", "GET", "cluster-port")
        await tell(
            one,
            "CLUSTER",
            "MEET",
            "127.0.0.1",
            two.port,
            *(bus.values() if isinstance(bus, dict) else bus[1:]),
        )
        gateways = await nodes(2, {"redis_url": one.url})
        await ready(gateways)
        await mode_spreads(*gateways, "observe")
        await eventually(admitting_on(two))
        await all_say(gateways, "sharing_failed", 0)


@pytest.mark.parametrize("version", ["bundled", "the system's"])
async def test_the_documented_acl_is_enough(nodes, tmp_path, monkeypatch, version):
    page = (Path(__file__).parents[3] / "docs" / "cluster.md").read_text()
    rule = re.search(r"```\n(ACL SETUSER .*?)\n```", page, re.S)[1].replace("PASSWORD", "sesame").split()
    program = {} if version == "bundled" else {"program": require("redis-server", "/usr/bin")}
    with redis_server(tmp_path, "--save", "", **program) as redis:
        await tell(redis, *rule)
        monkeypatch.setenv("FAIRGATE_REDIS_PASSWORD", "sesame")
        cluster = {"redis_url": redis.url.replace("//", "//fairgate@")}
        assert await try_redis(ClusterSettings(**cluster)) == ""
        assert await tell(redis, "DBSIZE") == 0
        gateways = await nodes(2, cluster)
        await ready(gateways)
        assert [(await gateways[0].send("A")).status for _ in range(3)] == [200] * 3
        await mode_spreads(*gateways, "observe")
        assert await tell(redis, "ACL LOG") == []
        await tell(redis, "ACL", "SETUSER", "fairgate", "-info")
        assert "could not be read" in await try_redis(ClusterSettings(**cluster))
        await tell(redis, "ACL", "SETUSER", "fairgate", "-xadd")
        with pytest.raises(InputError, match="xadd"):
            await try_redis(ClusterSettings(**cluster))


def test_check_tries_redis_only_when_asked(tmp_path):
    path = write_config(tmp_path, cluster={"redis_url": f"redis://:sesame@127.0.0.1:{free_port()}"})
    assert "not tried" in fairgate("check", path).stdout
    done = fairgate("check", path, "--connect")
    assert (done.returncode, "cannot use Redis" in done.stderr, "sesame" in done.stderr) == (1, True, False)


async def test_our_authority_replaces_the_systems_and_redis_is_shown_a_certificate(
    nodes, tmp_path, monkeypatch
):
    root, port = trustme.CA(), free_port()
    issuer = root.create_child_ca()
    for name, ca in (("root", root), ("issuer", issuer), ("other", trustme.CA())):
        write_authorities(tmp_path / f"{name}.pem", ca)
    write_own(tmp_path / "own.pem", issuer.issue_cert("127.0.0.1"))
    monkeypatch.setenv(ssl.get_default_verify_paths().openssl_cafile_env, str(tmp_path / "root.pem"))
    tls = ("--tls-cert-file", "own.pem", "--tls-key-file", "own.pem", "--tls-ca-cert-file", "root.pem")
    cluster = {"redis_url": f"rediss://127.0.0.1:{port}", "certificate": tmp_path / "own.pem"}
    with redis_server(tmp_path, *tls, "--tls-port", port, program=require("redis-server", "/usr/bin")):
        await try_redis(ClusterSettings(**cluster))
        with pytest.raises(InputError, match="certificate verify failed"):
            await try_redis(ClusterSettings(**cluster, ca=tmp_path / "other.pem"))
        with pytest.raises(InputError, match="cannot use Redis"):
            await try_redis(ClusterSettings(redis_url=cluster["redis_url"]))
        await ready(gateways := await nodes(1, cluster | {"ca": tmp_path / "issuer.pem"}))
        assert await gateways[0].metric(
            "fairgate_certificate_expiry_timestamp_seconds", role="cluster.certificate"
        )


@pytest.mark.parametrize("step", [-86400, -8, 8, 86400])
async def test_a_step_of_redis_clock_changes_no_decision(tmp_path, monkeypatch, clock, step):
    monkeypatch.setattr("gateway.cluster.authority.time", type("time", (), {"monotonic": clock}))
    limits = Limits(10, 10, {"A": 10})
    with redis_with_a_clock(tmp_path) as redis:
        async with Redis.from_url(redis.url) as client:

            async def passed(node):
                return len((await node.decide(limits, [Ask("A", 10, 30)], 0))[0][0].passed)

            one, two, newcomer = (Authority(client, "{test}:") for _ in range(3))
            assert [await passed(node) for node in (one, two)] == [10, 0]
            await redis.set_clock(step)
            assert [await passed(node) for node in (one, two, newcomer)] == [0, 0, 0]
            clock.now += 1.1
            assert [await passed(node) for node in (two, newcomer, one)] == [10, 0, 0]
            assert one.clock_steps >= 1


async def test_counts_and_the_list_of_gateways_survive_a_failover_to_a_slow_clock(nodes, redis, tmp_path):
    with redis_with_a_clock(tmp_path / "slow", ahead=-7200) as slow:
        async with Relay(redis.port).running() as address:
            one, two = gateways = await nodes(2, {"redis_url": address.url})
            heard = []
            two.service.listeners.append(
                lambda second: second.node == one.service.node and heard.append(second)
            )
            await eventually(lambda: heard)
            address.cut()
            address.port = slow.port
            await eventually(admitting_on(slow))
            await ready(gateways)
            await one.send("A")
            await eventually(lambda: any(second.counts for second in heard))
            await tell(slow, "ZADD", "{fairgate}:1:nodes", time.time(), "digest dated-by-the-old-master")
            await all_say(gateways, "silent_nodes", 1)
            await ready(gateways)


async def test_the_others_do_not_lend_the_share_of_a_gateway_that_is_cut_off(nodes, redis):
    async def flood(gateway):
        began, answers = time.monotonic(), await asyncio.gather(*(gateway.send("B") for _ in range(40)))
        return sum(answer.status == 200 for answer in answers) / (1 + int(time.monotonic() - began))

    async with Relay(redis.port).running() as way:
        sections = {"capacity": {"total": 30}}
        gateways = await nodes(2, {"redis_url": redis.url}, **sections)
        gateways += await nodes(1, {"redis_url": way.url}, first=2, **sections)
        await ready(gateways)
        way.cut()
        await all_say(gateways[:2], "silent_nodes", 1)
        joined, alone = await flood(gateways[0]), await flood(gateways[2])
        assert (0 < joined <= 18, 0 < alone <= 9) == (True, True)
        way.port = redis.port
        await all_say(gateways, "silent_nodes", 0)
