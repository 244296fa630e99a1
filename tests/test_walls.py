import pytest

from tests.walls import breaches

OWNER = "class Gate:\n    def __init__(self):\n        self._routes = {}\ndef _retry(): ...\n"


@pytest.mark.parametrize(
    ("folder", "code", "is_allowed"),
    [
        ("proxy", "from gateway.proxy._life import Gate, _retry\nGate()._routes", True),
        ("proxy/inner", "from gateway.proxy._life import Gate\nGate()._routes", True),
        ("engines", "from gateway.proxy import Gate\nGate()._replace()", True),
        ("engines", "session._retry_connection = False  # not ours", True),
        ("engines", "from gateway.proxy._life import Gate", False),
        ("engines", "from gateway.proxy import _life", False),
        ("engines", "import gateway.proxy._life", False),
        ("engines", "from gateway.proxy.gate import _retry", False),
        ("engines", "gate._routes = {}", False),
        ("engines", "from ssl import _private", False),
    ],
)
def test_a_private_name_is_for_its_own_folder(tmp_path, folder, code, is_allowed):
    for name, text in (("proxy/_life.py", OWNER), (f"{folder}/user.py", code)):
        (path := tmp_path / "gateway" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert (list(breaches(tmp_path)) == []) == is_allowed
