import contextlib

import pytest

from gateway.config._journal import JournalSettings
from gateway.journal import _sink
from gateway.journal._entries import Loose
from gateway.journal._query import Query
from gateway.journal._search import answer, search
from gateway.journal._writer import Writer


class Journal:
    """A store that is written as a gateway writes it."""

    def __init__(self, path, **settings):
        self.path, self.writer = path, Writer(path, JournalSettings(**settings))

    @staticmethod
    def loose(entries, kept_first=False):
        """Each is (seconds, RequestID, user, outcome)."""
        sink, kind = _sink.Sink(1, float), _sink.kind("4.2", 1, "ordinary")
        for at, request_id, user, outcome in entries:
            own = (at, 0, 0.1, request_id.encode(), b"")
            sink.add(False, (*own, _sink.fate(user, kind, outcome, "", 200, 5, 1, "::1", "", "")))
        return Loose(kept_first, sink.entries[False])

    def write(self, entries, kept_first=False, now=0):
        self.writer.add("node", self.loose(entries, kept_first).batches(), [], [], now)
        self.writer.shrink()

    def find(self, **asked):
        return answer(Query(**asked), [search(self.path, Query(**asked))])


@pytest.fixture
def journal(tmp_path):
    with contextlib.ExitStack() as stack:

        def journal(name="journal.sqlite", **settings):
            made = Journal(tmp_path / name, **settings)
            stack.callback(made.writer.close)
            return made

        yield journal
