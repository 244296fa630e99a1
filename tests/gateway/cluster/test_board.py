"""One window for a cluster, through a real Redis."""

import contextlib
import signal

from tests.support.gateway import Clock, eventually, running, write_config


async def test_the_leaders_window_reaches_the_others_and_outlives_it(tmp_path, dsp, redis):
    clock, sections = Clock(), {"upstream": {"url": dsp.url}, "cluster": {"redis_url": redis.url}}
    stacks = [contextlib.AsyncExitStack() for _ in range(2)]
    async with stacks[0], stacks[1]:
        gateways = [
            await stack.enter_async_context(running(write_config(tmp_path / name, **sections), clock=clock))
            for name, stack in zip("ab", stacks, strict=True)
        ]
        turns = [gateway.service.gate.turns for gateway in gateways]
        await eventually(
            lambda: sorted((t.peers.count, t.peers.leads) for t in turns) == [(1, False), (1, True)]
        )
        leader, other = (0, 1) if turns[0].peers.leads else (1, 0)
        turns[leader].health.limiter.take_over(40, clock.now)
        await eventually(lambda: gateways[other].service.control.dsp_state == "slow")
        assert 0 < turns[other].window < 50

        await stacks[leader].aclose()
        await eventually(lambda: turns[other].peers.leads and turns[other].health.limiter.queue_is_confirmed)
        redis.send_signal(signal.SIGSTOP)
        try:
            assert (await gateways[other].send("A", "2.2")).status == 200
        finally:
            redis.send_signal(signal.SIGCONT)
