import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from allocator.errors import InputError
from allocator.store import StoreKind, open_store, transaction

FIRST = StoreKind("test store", b"FGt1", ("CREATE TABLE t (a); INSERT INTO t VALUES ('x;y')",))
SECOND = StoreKind("test store", b"FGt1", (*FIRST.migrations, "ALTER TABLE t ADD COLUMN b DEFAULT 2"))


def rows(path, kind):
    with closing(open_store(path, kind)) as connection:
        return connection.execute("SELECT * FROM t").fetchall()


def test_an_older_store_is_brought_up_to_date_and_a_newer_one_is_refused(tmp_path):
    assert rows(tmp_path / "new/s", FIRST) == [("x;y",)]
    assert rows(tmp_path / "new/s", SECOND) == [("x;y", 2)]
    with pytest.raises(InputError, match="format 2, from a newer Fairgate; this one reads up to format 1"):
        rows(tmp_path / "new/s", FIRST)


def test_a_failed_upgrade_changes_nothing(tmp_path):
    rows(tmp_path / "s", FIRST)
    with pytest.raises(InputError):
        rows(tmp_path / "s", StoreKind("test store", b"FGt1", (*SECOND.migrations, "NONSENSE")))
    assert rows(tmp_path / "s", FIRST) == [("x;y",)]


def test_any_other_file_is_refused_and_left_as_it_was(tmp_path):
    (tmp_path / "text").write_text("user,meters\n" * 50)
    with closing(sqlite3.connect(tmp_path / "foreign")) as connection:
        connection.execute("CREATE TABLE theirs (a)")
    rows(tmp_path / "other", StoreKind("other store", b"FGt2", FIRST.migrations))
    for name, cause in (("text", "not a database"), ("foreign", "another kind"), ("other", "another kind")):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match=cause):
            open_store(tmp_path / name, FIRST)
        assert (tmp_path / name).read_bytes() == before


def test_a_reader_does_not_make_a_store(tmp_path):
    with pytest.raises(InputError, match="there is no test store"):
        open_store(tmp_path / "s", FIRST, create=False)
    assert not list(tmp_path.iterdir())


def test_several_that_start_together_make_the_store_once(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda _: rows(tmp_path / "s", FIRST), range(8))) == [[("x;y",)]] * 8


def test_a_transaction_that_fails_writes_nothing(tmp_path):
    with closing(open_store(tmp_path / "s", FIRST)) as connection:
        with pytest.raises(KeyError), transaction(connection):
            connection.execute("DELETE FROM t")
            raise KeyError
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (1,)
