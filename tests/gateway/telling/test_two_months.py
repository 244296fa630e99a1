"""Eighty users on two gateways, with nothing typed in but the meter counts."""

import asyncio
import contextlib
from datetime import date, timedelta
from fractions import Fraction

import pytest
from typer.testing import CliRunner

from allocator.fairshare import Formula, allocate, weigh
from allocator.portfolio import Party
from fairgate.cli import app
from gateway.history.store import HOUR, reading
from gateway.monthly import measure_traffic
from loadtests import samples
from tests.support.gateway import Clock, eventually, running, write_config
from tests.support.mail import attachments
from tests.support.months import at, eui, write_portfolio
from tests.support.redis import redis_server

ROLES = [*["IS", "GS"] * 34, *["ES", "ED"] * 3, *["GT"] * 3, "RSA", "RSA", "OU"]
SUPPLIERS, UNCHARGED = range(68), range(74, 80)
INPUTS = ["prepay_share", "prepay_multiplier", "uncharged_share", "uncharged_split", "monthly_growth"]
TENTH = date(2026, 11, 13)


def meters(user, grown):
    return 100 + 10 * user + grown * 12 * (user % 3)


def prepay(user):
    return 1 + user % 4 if user in SUPPLIERS else 0


def sent_on(day):
    """Each request's user, SRV and meter. A user sends every 15 days, and on the tenth working day."""
    for user in range(80):
        if day == TENTH or day.day % 15 == user % 15:
            yield from ((user, "2.2", meter) for meter in range(prepay(user)))
            yield from ((user, "4.1.1", meter) for meter in range(5))


def expected():
    """By the published method, from what is sent between 1 and 19 November."""
    users = [user for n in range(19) for user, _, _ in sent_on(date(2026, 11, 1) + timedelta(n))]
    uncharged = [ROLES[user] for user in users if user in UNCHARGED]
    paying, everyone = sum(map(prepay, SUPPLIERS)), sum(meters(user, True) for user in SUPPLIERS)
    formula = Formula(
        prepay_multiplier=2 / Fraction(5 * len(SUPPLIERS) - paying, everyone - paying),
        uncharged_share=Fraction(len(uncharged), len(users)),
        uncharged_split={role: Fraction(uncharged.count(role), len(uncharged)) for role in set(uncharged)},
    )
    parties = []
    for user, role in enumerate(ROLES):
        now, growth = meters(user, True), 10 * (user % 3)  # 12 in the 30 days since, and 25 days to go
        parties.append(
            Party(f"U{user}", "", role, (eui(user),), now, Fraction(prepay(user), now), Fraction(growth, now))
        )
    return parties, len(users), allocate(weigh(parties, formula), 2700)


@pytest.mark.slow
async def test_the_second_month_is_measured_published_brought_into_force_and_sent(
    tmp_path, dsp, inbox, monkeypatch
):
    folders, wall = [tmp_path / "one", tmp_path / "two"], Clock(at("2026-10-21T12:00"))
    parties, requests, allocations = expected()

    def count_meters(grown):
        rows = [(f"U{n}", role, eui(n), meters(n, grown), f"u{n}@u.example") for n, role in enumerate(ROLES)]
        for folder in folders:
            write_portfolio(folder, rows)

    async def command(*words):
        with monkeypatch.context() as patch:
            for module in ("allocate", "_month"):
                patch.setattr(f"fairgate.commands.{module}.time", type("time", (), {"time": wall}))
            done = await asyncio.to_thread(CliRunner().invoke, app, list(map(str, words)))
        assert done.exit_code == 0, (done.output, done.exception)

    async def go_to(day):
        wall.now = at(f"{day}T12:00")
        await eventually(lambda: all(each.service._second == wall.now for each in gateways))

    def november_is_in_the_history():
        with reading(folders[1] / "state") as history:
            hours = history.digests(0, int(at("2026-12-01T00:00")), HOUR)
            return sum(sum(hour.counts.values()) for hour in hours) == len(november)

    november = [each for n in range(30) for each in sent_on(date(2026, 11, 1 + n))]
    count_meters(grown=False)
    async with contextlib.AsyncExitStack() as stack:
        redis = stack.enter_context(redis_server(tmp_path, "--save", ""))
        sections = {
            "upstream": {"url": dsp.url},
            "capacity": {"total": 3000},
            "traffic": {"mode": "observe"},  # or on a busy machine, a late Redis could have one refused
            "cluster": {"redis_url": redis.url},
        }
        paths = [
            write_config(folder, **sections, mail=inbox.settings | {"panel": ["panel@sec.example"]})
            for folder in folders
        ]
        await command("allocate", paths[0], "--month", "2026-11", "--publish")
        wall.now = at("2026-11-01T00:00")
        for folder in folders:
            write_config(folder, measure={"use": INPUTS}, allocation={"publish_day": 20})
        gateways = [await stack.enter_async_context(running(path, wall_clock=wall)) for path in paths]

        for day in (date(2026, 11, 1) + timedelta(n) for n in range(61)):
            if day == date(2026, 11, 20):
                wall.now += 1
                for folder in folders:
                    await eventually(
                        lambda f=folder: (
                            sum(measure_traffic(f / "state", parties, TENTH + timedelta(6)).requests.values())
                            == requests
                        )
                    )
                count_meters(grown=True)
            await go_to(day)
            if day == date(2026, 11, 20):
                await eventually(
                    lambda: all("2026-12" in each.service.control.publications for each in gateways)
                )
                await eventually(lambda: "moved sharply" in gateways[0].service.notices.get("measured", ""))
                assert gateways[1].service.gate.limits.allocations != allocations
            if day == date(2026, 12, 1):
                await eventually(
                    lambda: all(each.service.gate.limits.allocations == allocations for each in gateways)
                )
                await eventually(november_is_in_the_history)
                await command("pack", paths[1])
            for turn, (user, srv, meter) in enumerate(sent_on(day)):
                body = samples.request(eui(user), srv, target=samples.meter(user << 16 | meter))
                assert (await gateways[turn % 2].post(body)).status == 200

    assert len(inbox.mails) == 81
    for user in range(80):
        documents = attachments(dict(inbox.mails)[f"u{user}@u.example"])
        assert f"U{user}\nAllocation:    {allocations[f'U{user}']} request" in documents["notice-2026-12.txt"]
        reads = sum(each[:2] == (user, "4.1.1") for each in november)
        assert f"\n4.1.1,{reads}," in documents["requests-2026-11.csv"]
