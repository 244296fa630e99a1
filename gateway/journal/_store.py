"""The journal's file. Times are microseconds since the epoch, but for those of `seconds`."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Final

from allocator.store import StoreKind, open_store, store_errors

KIND: Final = StoreKind(
    "journal",
    b"FGjo",
    (
        """
        CREATE TABLE journal (
            name TEXT NOT NULL,              -- tells one journal from another in a cluster
            longest_span INTEGER NOT NULL,   -- of any batch, from its start to its id
            ordinary_bytes INTEGER NOT NULL, -- of the batches that are not kept first
            ordinary_since INTEGER NOT NULL, -- what came before these two has been deleted
            kept_first_since INTEGER NOT NULL);
        INSERT INTO journal VALUES (lower(hex(randomblob(8))), 0, 0, 0, 0);
        CREATE TABLE batches (
            id INTEGER PRIMARY KEY,          -- the time of its latest entry, or the first free one after
            start INTEGER NOT NULL, kept_first INTEGER NOT NULL, size INTEGER NOT NULL,
            topics BLOB NOT NULL, meters BLOB NOT NULL, requests BLOB NOT NULL);
        CREATE INDEX batches_by_worth ON batches (kept_first);
        -- Apart from the hashes, so that a search need not read them.
        CREATE TABLE entries (id INTEGER PRIMARY KEY, node TEXT NOT NULL, packed BLOB NOT NULL);
        CREATE TABLE gaps (
            start INTEGER NOT NULL, end INTEGER NOT NULL, who TEXT NOT NULL, kept_first INTEGER NOT NULL,
            entries INTEGER NOT NULL, cause TEXT NOT NULL);
        CREATE INDEX gaps_by_time ON gaps (kept_first, end);
        CREATE TABLE seconds (
            at INTEGER NOT NULL, node TEXT NOT NULL, available INTEGER NOT NULL, mode TEXT NOT NULL,
            dsp_state TEXT NOT NULL, ordinary INTEGER NOT NULL, users BLOB NOT NULL, PRIMARY KEY (at, node));
        """,
    ),
)


def store_path(directory: Path) -> Path:
    return directory / "journal.sqlite"


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """The journal as it stands at one moment, whatever is written or deleted meanwhile."""
    with closing(open_store(path, KIND, create=False)) as store, store_errors(path, KIND):
        store.execute("BEGIN")
        yield store
