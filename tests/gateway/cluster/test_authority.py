"""The admission tests again, with Redis deciding on a passed-in clock."""

import asyncio

from hypothesis import given, settings
from redis.asyncio import Redis

from gateway.admission import Admission, Limits
from gateway.cluster.authority import Ask, Authority
from tests.support import arrivals


def on_redis(server, case):
    async def decide():
        async with Redis.from_url(server.url) as client:
            await client.flushall()
            authority, outcomes = Authority(client, "{test}:"), []
            for at, user in case.arrivals:
                asks = [Ask(user, case.limits.allocations[user], 1)] if user else []
                grants, _ = await authority.decide(case.limits, asks, int(not user), at + 100)
                passed = grants[0].passed if user else None
                outcomes.append("priority" if not user else passed[0].outcome if passed else "throttled")
            assert all([await client.pttl(key) > 0 for key in await client.keys()])
            return outcomes

    return asyncio.run(decide())


def check_agrees_with_memory(case, outcomes):
    in_memory = arrivals.decide(Admission(case.limits), case)
    for user in case.limits.allocations:
        one, other = (len(arrivals.passed(case, each, {user}.__contains__)) for each in (outcomes, in_memory))
        assert abs(one - other) <= 0.1 * other + 5, user


def test_the_promises_for_any_traffic(redis):
    @settings(max_examples=10)
    @given(arrivals.any_traffic())
    def hold(case):
        outcomes = on_redis(redis, case)
        arrivals.check_guarantee(case, outcomes)
        arrivals.check_no_throttling_without_overload(case, outcomes)
        check_agrees_with_memory(case, outcomes)

    hold()


def test_the_promises_under_overload(redis):
    @settings(max_examples=3)
    @given(arrivals.steady_overload())
    def hold(case):
        outcomes = on_redis(redis, case)
        arrivals.check_dsp_protected(case, outcomes)
        arrivals.check_nothing_wasted(case, outcomes)
        arrivals.check_flooding_does_not_pay(case, outcomes)
        check_agrees_with_memory(case, outcomes)

    hold()


async def test_one_batch_may_name_thousands_of_users_who_are_forgotten_once_idle(redis):
    asks = [Ask(f"é\0{number}", 1 + number % 3, 3) for number in range(9000)]
    limits = Limits(18_000, 18_000, {ask.user: ask.allocation for ask in asks}, borrowing=False)
    async with Redis.from_url(redis.url) as client:
        authority = Authority(client, "{test}:")
        for now, expected in ((100, [1, 2, 3]), (100.5, [0, 0, 0])):
            grants, _ = await authority.decide(limits, asks, 0, now)
            assert [len(grant.passed) for grant in grants] == expected * 3000
        await authority.decide(limits, [], 0, 104)
        assert await client.keys() == [b"{test}:admission"]
