"""The store of what operators have changed: the audit log, and the orders that outlive a restart."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any, Final

from allocator.store import StoreKind, open_store, read_store, store_errors, transaction

MODE: Final = "mode"
_USER: Final = "user:"

_KIND: Final = StoreKind(
    "change log",
    b"FGch",
    (
        """
        CREATE TABLE audit (id INTEGER PRIMARY KEY, at REAL NOT NULL, node TEXT NOT NULL,
                            actor TEXT NOT NULL, action TEXT NOT NULL, detail TEXT NOT NULL);
        CREATE TABLE orders (subject TEXT PRIMARY KEY, value, reason TEXT NOT NULL, actor TEXT NOT NULL,
                             set_at REAL NOT NULL, expires_at REAL);
        CREATE TABLE last_read (key TEXT PRIMARY KEY, value TEXT NOT NULL);
        """,
    ),
)

# Gateways on a shared port share the store, and one may write late.
_KEEP_ORDER: Final = """
    REPLACE INTO orders SELECT ?1, ?2, ?3, ?4, ?5, ?6
    WHERE NOT EXISTS (SELECT 1 FROM orders WHERE subject = ?1 AND set_at > ?5)"""


@dataclass(frozen=True)
class Order:
    """A mode, or one user's temporary allocation. For each subject the latest wins, on every node."""

    subject: str
    value: str | int | None  # None lifts an override
    reason: str
    actor: str
    set_at: float
    expires_at: float | None = None

    @property
    def user(self) -> str | None:
        return self.subject.removeprefix(_USER) if self.subject.startswith(_USER) else None

    def holds(self, now: float) -> bool:
        return self.value is not None and (self.expires_at is None or now < self.expires_at)


def subject_of(user: str) -> str:
    return _USER + user


class Changes:
    """Every method waits for the disk, so call it from a thread."""

    def __init__(self, directory: Path, node: str) -> None:
        self._path, self._node = directory / "changes.sqlite", node

    @contextmanager
    def _store(self) -> Iterator[sqlite3.Connection]:
        with store_errors(self._path, _KIND), closing(open_store(self._path, _KIND)) as store:
            yield store

    def record(self, at: float, actor: str, action: str, detail: object, order: Order | None = None) -> None:
        with self._store() as store, transaction(store):
            self._add(store, at, actor, action, detail, order)

    def _add(
        self,
        store: sqlite3.Connection,
        at: float,
        actor: str,
        action: str,
        detail: object,
        order: Order | None,
    ) -> None:
        row = (at, self._node, actor, action, json.dumps(detail))
        store.execute("INSERT INTO audit (at, node, actor, action, detail) VALUES (?, ?, ?, ?, ?)", row)
        if order:
            store.execute(_KEEP_ORDER, astuple(order))

    def orders(self) -> dict[str, Order]:
        with read_store(self._path, _KIND) as store:
            return {row[0]: Order(*row) for row in store.execute("SELECT * FROM orders")}

    def past_orders(self) -> list[Order]:
        """Every override that was ever set or lifted. It makes no store where there is none."""
        query = "SELECT action, detail FROM audit WHERE action LIKE 'override-%' ORDER BY id"
        orders: dict[str, dict[float, Order]] = {}  # by time set, as gateways may share a store
        with read_store(self._path, _KIND) as store:
            for action, text in store.execute(query):
                detail = json.loads(text)
                known = orders.setdefault(detail["subject"], {})
                if action in ("override-set", "override-lifted"):
                    known[detail["set_at"]] = Order(**detail)
                elif action == "override-moved" and known:
                    known[max(known)] = replace(known[max(known)], expires_at=detail["expires_at"])
        return [order for known in orders.values() for order in known.values()]

    def swap_file_mode(self, mode: str) -> str | None:
        """Notes the mode that the configuration file gives, and returns the one that it gave before."""
        with self._store() as store, transaction(store):
            row = store.execute("SELECT value FROM last_read WHERE key = 'mode'").fetchone()
            store.execute("REPLACE INTO last_read VALUES ('mode', ?)", (mode,))
        return row[0] if row else None

    def audit(self, most: int, before_id: int | None) -> list[dict[str, Any]]:
        """Newest first."""
        query = "SELECT * FROM audit WHERE id < coalesce(?, id + 1) ORDER BY id DESC LIMIT ?"
        with read_store(self._path, _KIND) as store:
            store.row_factory = sqlite3.Row
            rows = store.execute(query, (before_id, most))
            return [dict(row, detail=json.loads(row["detail"])) for row in rows]
