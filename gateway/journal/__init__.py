"""The journal: each request's fate, and `trace`, which finds and explains it. See docs/journal.md.

The `_sink` is handed each request as it is settled. Once a second the `_recorder` hands those to a thread,
which packs them as `_entries` and has the `_writer` keep them in the `_store`, beside a summary of each of
the `_seconds`. A `_query` goes to `_search`, and `_explain` puts what it finds into words. `service` joins
all this to a running gateway, `_own_trace` offers it to users, and `_cluster` asks the other gateways.
`_access_log` is the same entries as JSON lines.

An index with a row for each entry would cost more than the request did. So entries are stored a thousand at
a time, each batch with a list of short hashes, and a search reads the hashes and opens only the batches that
have the one it wants.
"""

from gateway.journal._entries import COLUMNS, MICROSECONDS
from gateway.journal._playback import Arrival, Record, Unreadable, play_back
from gateway.journal._query import check_query, read_period, read_query
from gateway.journal._sample import write_sample
from gateway.journal._search import answer, search
from gateway.journal._sink import Gap, plain
from gateway.journal._store import store_path
from gateway.journal._unwritten import LOST

__all__ = [
    "COLUMNS",
    "LOST",
    "MICROSECONDS",
    "Arrival",
    "Gap",
    "Record",
    "Unreadable",
    "answer",
    "check_query",
    "plain",
    "play_back",
    "read_period",
    "read_query",
    "search",
    "store_path",
    "write_sample",
]
