import re
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime

import pytest

from allocator.errors import InputError
from gateway.config import load_config
from gateway.config.shipped import SHIPPED
from gateway.monthly.months import month_of, next_month, previous_month
from gateway.monthly.notices import file_names
from gateway.monthly.publications import Publication, in_force, publish, publish_if_due
from tests.support.gateway import write_config


def at(text):
    return datetime.fromisoformat(text + "Z").timestamp()


NOW = at("2026-11-20T09:00")


@pytest.fixture
def configure(tmp_path):
    shutil.copy(SHIPPED / "portfolio.csv", tmp_path)

    def configure(settings=""):
        (tmp_path / "gateway.toml").write_text(f"[allocation]\n{settings}")
        return load_config(tmp_path / "gateway.toml")

    return configure


def edit(config, old, new):
    path = config.allocation.portfolio
    path.write_text(re.sub(old, new, path.read_text()))


def notices(config, month, revision):
    folder = config.storage.directory / "notices" / month / f"revision-{revision}"
    return {path.stem: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("midnight", "month"),
    [
        ("2027-03-01T00:00", "2027-03"),
        ("2027-03-31T23:00", "2027-04"),  # The clocks have gone forward.
        ("2024-03-31T23:00", "2024-04"),  # They went forward that very day.
        ("2026-09-30T23:00", "2026-10"),
        ("2026-11-01T00:00", "2026-11"),  # They have gone back.
        ("2027-11-01T00:00", "2027-11"),  # They went back that very day.
        ("2027-01-01T00:00", "2027-01"),
    ],
)
def test_the_allocation_changes_at_midnight_uk_time(configure, midnight, month):
    config = configure()
    old, new = publish(config, previous_month(month), NOW), publish(config, month, NOW)
    assert next_month(old.month) == month
    assert in_force(config.storage.directory, month_of(at(midnight) - 0.001)) == old
    assert in_force(config.storage.directory, month_of(at(midnight))) == new


def test_the_last_allocation_stays_in_force_and_looking_creates_nothing(configure):
    config = configure()
    assert in_force(config.storage.directory, "2026-12") is None
    assert not config.storage.directory.exists()
    published = publish(config, "2026-12", NOW)
    assert in_force(config.storage.directory, "2026-11") is None
    assert in_force(config.storage.directory, "2027-05") == published


def test_a_correction_is_a_new_revision_and_nothing_is_overwritten(configure):
    config = configure()
    first = publish(config, "2026-12", NOW)
    first_notices = notices(config, "2026-12", 1)
    edit(config, r"(B,.*\n)(C,.*\n)", r"\2\1")
    assert publish(config, "2026-12", NOW + 1) == first
    edit(config, "7200", "17200")
    second = publish(config, "2026-12", NOW + 2)
    assert (second.revision, second.allocations["C"]) == (2, 46)
    assert in_force(config.storage.directory, "2026-12") == second
    assert publish(configure("prepay_multiplier = 1.21"), "2026-12", NOW).revision == 3
    assert notices(config, "2026-12", 1) == first_notices
    assert "2, correcting 21 requests a second" in notices(config, "2026-12", 2)["C"]
    with closing(sqlite3.connect(config.storage.directory / "allocations.sqlite")) as store:
        query = "SELECT revision, allocation FROM allocations WHERE user = 'C' AND revision < 3"
        assert store.execute(query).fetchall() == [(1, 21), (2, 46)]
        for change in ("DELETE FROM publications", "UPDATE publications SET revision = 9"):
            with pytest.raises(sqlite3.IntegrityError, match="new revision"):
                store.execute(change)


def test_a_notice_reveals_only_its_own_figure(configure):
    config = configure()
    publish(config, "2026-11", NOW)
    edit(config, "7200", "17200")
    edit(config, "F,A007.*\n", "")
    publish(config, "2026-12", NOW)
    written = notices(config, "2026-12", 1)
    assert sorted(written) == list("ABCDEF")
    assert "Allocation:    46 requests a second\nMonth before:  21 requests a second" in written["C"]
    without_dates = re.sub(r"2026(-[-\d: ]+)?", "", written["C"])
    assert set(re.findall(r"\w*\d[\d,]*", without_dates)) == {"46", "21", "1", "A004", "17,200", "0"}
    assert "Allocation:    none" in written["F"]


def test_any_names_get_safe_and_distinct_files():
    users = [
        "A",
        "../../x",
        "a/b",
        "a b",
        "a-b",
        "Ab",
        "aB",
        "CON",
        "能源",
        "电力",
        "x" * 200,
        ".",
        "Acme Ltd",
    ]
    names = file_names(users)
    assert len({name.lower() for name in names.values()}) == len(users)
    assert all(re.fullmatch(r"\w[\w-]{0,80}\.txt", name, re.ASCII) for name in names.values())
    assert (names["A"], names["Acme Ltd"]) == ("A.txt", "Acme-Ltd.txt")
    assert names["CON"] != "CON.txt"


def test_nothing_is_published_if_the_notices_cannot_be_written(configure):
    config = configure()
    config.storage.directory.mkdir()
    (config.storage.directory / "notices").touch()
    with pytest.raises(OSError):
        publish(config, "2026-12", NOW)
    assert in_force(config.storage.directory, "2026-12") is None


def test_lost_notices_are_written_again_as_they_were(configure):
    config = configure()
    publish(config, "2026-12", NOW)
    edit(config, "F,A007.*\n", "")
    publish(config, "2026-12", NOW)
    written = notices(config, "2026-12", 2)
    shutil.rmtree(config.storage.directory / "notices")
    assert publish(config, "2026-12", NOW + 60).revision == 2
    assert notices(config, "2026-12", 2) == written


def test_notices_that_the_store_does_not_know_are_kept_aside(configure):
    config = configure()
    publish(config, "2026-12", NOW)
    (config.storage.directory / "allocations.sqlite").unlink()
    publish(config, "2026-12", NOW)
    assert len(list(config.storage.directory.glob("notices/2026-12/withdrawn-1-*/*.txt"))) == 6


@pytest.mark.parametrize(
    ("day", "due", "month"),
    [
        (20, "2026-11-20T00:00", "2026-12"),
        (31, "2027-02-28T00:00", "2027-03"),
        (30, "2027-03-29T23:00", "2027-04"),
    ],
)
def test_next_month_is_published_once_when_its_day_comes(configure, day, due, month):
    assert publish_if_due(configure(), at(due)) is None
    config = configure(f"publish_day = {day}")
    assert publish_if_due(config, at(due) - 1) is None
    assert publish_if_due(config, at(due)).month == month
    edit(config, "7200", "17200")
    assert publish_if_due(config, at(due) + 60) is None


def test_gateways_that_publish_together_make_one_revision(configure):
    config = configure("publish_day = 1")
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda delay: publish_if_due(config, NOW + delay), range(4)))
    assert {(each.revision, each.published_at) for each in results if each} == {
        (1, in_force(config.storage.directory, "2026-12").published_at)
    }


def test_a_publication_survives_json_exactly_and_a_newer_one_is_refused(configure):
    counts = "prepay_messages = 10\nprepay_meters = 3\nother_messages = 20\nother_meters = 7"
    published = publish(configure(counts), "2026-12", NOW)
    assert Publication.from_json(published.to_json()) == published
    with pytest.raises(InputError, match="newer Fairgate"):
        Publication.from_json(published.to_json().replace('"format": 1', '"format": 3'))
    with pytest.raises(InputError, match="damaged"):
        Publication.from_json("[]")


def test_a_correction_is_dated_later_though_the_clock_was_set_back(tmp_path):
    path, portfolio = write_config(tmp_path), tmp_path / "portfolio.csv"
    first = publish(load_config(path), "2027-01", 1_800_000_000)
    portfolio.write_text(portfolio.read_text().replace(",1200,", ",2400,"))
    assert publish(load_config(path), "2027-01", 1_799_999_000).published_at > first.published_at
