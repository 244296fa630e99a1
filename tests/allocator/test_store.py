import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from allocator.errors import InputError
from allocator.store import StoreKind, Watch, open_store, read_store, store_errors, transaction
from tests.support.disk import small_disk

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


@pytest.mark.parametrize("left", ["closed", "by a crash", "never made"])
def test_a_full_disk_can_be_read_in_any_format_and_is_named_when_written(tmp_path, left):
    with small_disk(tmp_path / "disk", 1) as disk, closing(open_store(tmp_path / "s", FIRST)):
        path = disk.path / "s"
        if left == "closed":
            rows(path, FIRST)
        elif left == "by a crash":
            for name in ("s", "s-wal"):
                shutil.copy(tmp_path / name, disk.path)
        else:
            path.touch()
        disk.fill()
        assert (rows(path, FIRST), rows(path, SECOND)) == ([("x;y",)], [("x;y", 2)])
        for must_write in (False, True):
            with (
                pytest.raises(InputError, match="test store: the disk is full"),
                store_errors(path, FIRST),
                closing(open_store(path, FIRST, must_write=must_write)) as store,
            ):
                store.execute("DELETE FROM t")
        disk.free()
        assert rows(path, SECOND) == [("x;y", 2)]


class Keeper:
    def __init__(self, path):
        self.store, self.watch = None, Watch("test store", path, self.close)

    def close(self):
        self.store = self.store and self.store.close()

    def add(self, value):
        with self.watch.using():
            self.store = self.store or open_store(self.watch.path, FIRST, must_write=True)
            self.store.execute("INSERT INTO t VALUES (?)", (value,))


@pytest.mark.parametrize(
    ("harm", "removals", "kept"),
    [
        (lambda path: shutil.rmtree(path.parent), 1, []),
        (lambda path: path.parent.rename(path.parent.with_name("moved")), 1, []),
        (lambda path: path.unlink(), 1, []),
        (lambda path: path.with_name("backup").replace(path), 1, []),
        (lambda path: path.with_name("s-wal").unlink(), 0, [(1,)]),
    ],
    ids=["folder removed", "folder moved", "removed", "replaced", "log removed"],
)
def test_a_watch_notices_a_removal_and_what_is_written_next_can_be_read(tmp_path, harm, removals, kept):
    rows(tmp_path / "state" / "backup", FIRST)
    with closing(Keeper(path := tmp_path / "state" / "s")) as keeper:
        keeper.add(1)
        harm(path)
        keeper.add(2)
        keeper.add(3)
        assert (keeper.watch.removals, rows(path, FIRST)[1:]) == (removals, [*kept, (2,), (3,)])


def test_two_that_share_a_removed_store_share_the_next(tmp_path):
    with closing(Keeper(path := tmp_path / "s")) as one, closing(Keeper(path)) as two:
        one.add(1)
        two.add(2)
        path.unlink()
        for value, keeper in enumerate((one, two, one, two), 3):
            keeper.add(value)
        assert rows(path, FIRST)[1:] == [(3,), (4,), (5,), (6,)]


def test_a_store_that_is_not_there_can_be_read_as_empty(tmp_path):
    with read_store(tmp_path / "new" / "s", FIRST) as store:
        assert store.execute("SELECT * FROM t").fetchall() == [("x;y",)]
    assert not list(tmp_path.iterdir())


def test_a_removal_during_the_very_first_use_is_noticed(tmp_path):
    path, kept = tmp_path / "state" / "s.sqlite", []
    watch = Watch("test store", path, lambda: kept.pop().close())
    with watch.using():
        kept.append(open_store(path, FIRST))
        shutil.rmtree(path.parent)
    assert (watch.removals, kept) == (1, [])
