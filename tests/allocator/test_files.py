import os
import threading

import pytest
from pydantic import BaseModel, ConfigDict

from allocator.errors import InputError
from allocator.files import read_text, read_toml, replacing, validated, write_file

TEXT = "Zoë's £5\nsecond line\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_is_saved(tmp_path, encoding, ending):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


def test_windows_1252_is_noticed_however_late_it_shows(tmp_path):
    (tmp_path / "f").write_bytes(b"a" * 3_000_000 + "é".encode("cp1252"))
    assert read_text(tmp_path / "f").endswith("aé")


@pytest.mark.parametrize(
    "second_line",
    ["é".encode() + b" \xe9 ", b"\xe9 " + "é".encode(), "Энергия".encode("cp1251"), "能源公司".encode("gbk")],
)
def test_mixed_and_foreign_encodings_are_refused_rather_than_garbled(tmp_path, second_line):
    (tmp_path / "f").write_bytes(b"first\n" + second_line)
    with pytest.raises(InputError, match=r"line 2 .* save the file as UTF-8"):
        read_text(tmp_path / "f")


def test_a_file_that_is_missing_binary_or_too_large_is_named(tmp_path):
    with pytest.raises(InputError, match="f: cannot be read: No such file"):
        read_text(tmp_path / "f")
    (tmp_path / "f").write_bytes(b"abc\0def" * 10)
    with pytest.raises(InputError, match="not a text file"):
        read_text(tmp_path / "f")
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(tmp_path / "f", max_bytes=69)


def test_a_pipe_is_read_like_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=write_file, args=(tmp_path / "pipe", TEXT.encode("cp1252")), daemon=True).start()
    assert read_text(tmp_path / "pipe") == TEXT


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_file(tmp_path / "new/f", "old")
    with pytest.raises(KeyError), replacing(tmp_path / "new/f") as stream:
        stream.write(b"half")
        raise KeyError
    assert [(path.name, path.read_text()) for path in (tmp_path / "new").iterdir()] == [("f", "old")]


def test_writing_keeps_a_link_and_the_file_s_permissions(tmp_path):
    (tmp_path / "f").touch(mode=0o600)
    (tmp_path / "link").symlink_to("f")
    write_file(tmp_path / "link", "new")
    assert (tmp_path / "f").read_text() == "new"
    assert (tmp_path / "f").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("share = 5%", "percentages need quotes"),
        ("mode = \u201coff\u201d", "straight quotes"),
        ('path = "C:\\data"', "Windows path"),
        ("on = True", "lower case"),
    ],
)
def test_bad_toml_gives_its_line_and_the_likely_fix(tmp_path, line, hint):
    (tmp_path / "f").write_text(f"a = 1\n{line}\n", "utf-16")
    with pytest.raises(InputError, match=f"line 2.*{hint}"):
        read_toml(tmp_path / "f")


class Inner(BaseModel):
    model_config = ConfigDict(extra="forbid")
    capacity: int


class Outer(BaseModel):
    model_config = ConfigDict(extra="forbid")
    named: dict[str, Inner] = {}
    listed: list[Inner] = []
    maybe: Inner | None = None


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"nammed": {}}, "unknown key 'nammed'; did you mean 'named'?"),
        ({"named": {"x": {"capacty": 1}}}, "unknown key 'named.x.capacty'; did you mean 'capacity'?"),
        ({"maybe": {"capacity": 1, "zzz": 1}}, "unknown key 'maybe.zzz'; the keys are capacity"),
        ({"listed": [{"capacity": 1}, {}]}, "listed[2].capacity is missing"),
        ({"maybe": {"capacity": "hunter2"}}, "maybe.capacity: should be a valid integer"),
        ({"maybe": 3}, "maybe: should be a table"),
    ],
)
def test_a_bad_setting_is_named_by_its_key_and_never_by_its_value(data, message):
    with pytest.raises(InputError) as caught:
        validated(Outer, data, "f.toml")
    assert str(caught.value).startswith("f.toml: ")
    assert message in str(caught.value)
    assert "hunter2" not in str(caught.value)
