"""Each month's allocation, kept with its inputs. A correction is a new revision: nothing is overwritten."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from allocator.errors import InputError
from allocator.fairshare import Formula, allocate, weigh
from allocator.portfolio import read_portfolio
from allocator.store import StoreKind, open_store, read_store, store_errors, transaction
from gateway.config import Config
from gateway.monthly._heard import HEARD_NAME, read_heard
from gateway.monthly._inputs import with_measured
from gateway.monthly._publication import Publication as Publication
from gateway.monthly.months import has_reached_day, month_of, next_month, parse_month, previous_month
from gateway.monthly.notices import notices_folder, write_notices

STORE_NAME = "allocations.sqlite"

_STORE = StoreKind(
    "allocation store",
    b"FGal",
    (
        """
        CREATE TABLE publications (
            month TEXT NOT NULL,
            revision INTEGER NOT NULL,
            document TEXT NOT NULL,
            PRIMARY KEY (month, revision)
        );
        CREATE TRIGGER never_changed BEFORE UPDATE ON publications
            BEGIN SELECT RAISE(ABORT, 'publish a new revision instead'); END;
        CREATE TRIGGER never_deleted BEFORE DELETE ON publications
            BEGIN SELECT RAISE(ABORT, 'publish a new revision instead'); END;
        CREATE VIEW allocations AS
            SELECT month, revision, key AS user, value AS allocation
            FROM publications, json_each(document, '$.allocations');
        """,
    ),
)


def draft(config: Config, month: str, now: float) -> Publication:
    """What the portfolio file gives as it stands, with any measured inputs. Nothing is stored."""
    settings, capacity = config.allocation, config.capacity
    parties = read_portfolio(settings.portfolio)
    formula = Formula(**{key: getattr(settings, key) for key in Formula.model_fields})
    month, measured = parse_month(month), list[dict[str, object]]()
    if config.measure.use:
        before = latest_known(config.storage.directory, previous_month(month))
        parties, formula, measured = with_measured(config, parties, formula, before, month, now)
    weights = weigh(parties, formula)
    try:
        allocations = allocate(weights, capacity.available)
    except InputError as error:
        raise InputError(error.cause, file=settings.portfolio) from None
    return Publication(
        month, 0, now, capacity.total, capacity.available, parties, weights, allocations, formula, measured
    )


def publish(config: Config, month: str, now: float) -> Publication:
    """Store the month's allocation and write its notices. Unchanged inputs give the latest revision back."""
    return _record(config.storage.directory, draft(config, month, now), may_correct=True)


def publish_if_due(config: Config, now: float) -> Publication | None:
    """Publish next month if `publish_day` has come and nobody has published it yet."""
    day, directory = config.allocation.publish_day, config.storage.directory
    month = next_month(month_of(now))
    if day is None or not has_reached_day(now, day):
        return None
    if (latest := in_force(directory, month)) and latest.month == month:
        return None
    return _record(directory, draft(config, month, now), may_correct=False)


def in_force(directory: Path, month: str) -> Publication | None:
    """The latest revision of the latest month that is not after `month`."""
    with read_store(directory / STORE_NAME, _STORE) as connection:
        return _latest(connection, month)


def latest_known(directory: Path, month: str) -> Publication | None:
    """As `in_force`, but counting what other gateways of a cluster have published."""
    found = (in_force(directory, month), *read_heard(directory / HEARD_NAME))
    known = (each for each in found if each and each.month <= month)
    return max(known, key=lambda each: (each.month, each.published_at, each.revision), default=None)


def put_back(directory: Path, known: Iterable[Publication]) -> None:
    """Stores them just as they were published, after the store has been removed."""
    with _store(directory) as connection, transaction(connection):
        rows = [(each.month, each.revision, each.to_json()) for each in known]
        connection.executemany("INSERT OR IGNORE INTO publications VALUES (?, ?, ?)", rows)


@contextmanager
def _store(directory: Path) -> Iterator[sqlite3.Connection]:
    path = directory / STORE_NAME
    with closing(open_store(path, _STORE)) as connection, store_errors(path, _STORE):
        yield connection


def _latest(connection: sqlite3.Connection, month: str) -> Publication | None:
    row = connection.execute(
        "SELECT document FROM publications WHERE month <= ? ORDER BY month DESC, revision DESC LIMIT 1",
        (month,),
    ).fetchone()
    return Publication.from_json(row[0]) if row else None


def _revision(connection: sqlite3.Connection, month: str, revision: int) -> Publication | None:
    query = "SELECT document FROM publications WHERE month = ? AND revision = ?"
    row = connection.execute(query, (month, revision)).fetchone()
    return Publication.from_json(row[0]) if row else None


def _record(directory: Path, new: Publication, *, may_correct: bool) -> Publication:
    with _store(directory) as connection, transaction(connection):
        latest = _latest(connection, new.month)
        replaced = latest if latest and latest.month == new.month else None
        before = _latest(connection, previous_month(new.month))
        if replaced and (not may_correct or replaced.has_inputs_of(new)):
            if not notices_folder(directory, replaced).exists():
                earlier = _revision(connection, replaced.month, replaced.revision - 1)
                write_notices(directory, replaced, before, earlier)
            return replaced
        new = replace(new, revision=replaced.revision + 1 if replaced else 1)
        if replaced:  # the latest stands, so a correction is dated later even if the clock has been set back
            new = replace(new, published_at=max(new.published_at, replaced.published_at + 0.001))
        connection.execute(
            "INSERT INTO publications VALUES (?, ?, ?)", (new.month, new.revision, new.to_json())
        )
        # Before the commit, so that no allocation comes into force that its users were not told of.
        write_notices(directory, new, before, replaced)
        return new
