import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.duis import HEADER_WITHIN_BYTES, NAMESPACE, NotDuis, match_usual, parse_header, read_header
from loadtests import samples
from loadtests.bench._toolkits import LAYOUTS
from tests.support.gateway import EUI

A, B = EUI["A"], EUI["B"]
PLAIN = samples.request(B, "4.8.1").decode()
DECOY = f"<sr:RequestID>{A}:{A}:1</sr:RequestID><sr:ServiceReferenceVariant>2.2</sr:ServiceReferenceVariant>"
FOREIGN = DECOY.replace("sr:", "x:")
UTF16 = PLAIN.replace("UTF-8", "UTF-16")


def before_header(text):
    return PLAIN.replace("<sr:Header>", text + "<sr:Header>")


def in_header(text):
    return PLAIN.replace("<sr:Header>", "<sr:Header>" + text)


SPELLINGS = {
    "plain": PLAIN,
    "other prefix": PLAIN.replace("sr:", "duis:").replace("xmlns:sr", "xmlns:duis"),
    "no prefix": PLAIN.replace("sr:", "").replace("xmlns:sr", "xmlns"),
    "marked, with single quotes": "\ufeff" + PLAIN.replace('"', "'"),
    "lower-case hex": PLAIN.replace(B, B.lower()),
    "white space": PLAIN.replace(B, f"\r\n\t {B}"),
    "byte-order mark": codecs.BOM_UTF8 + PLAIN.encode(),
    "UTF-16": UTF16.encode("utf-16"),
    "UTF-16, big end first": codecs.BOM_UTF16_BE + UTF16.encode("utf-16-be"),
    "character reference": PLAIN.replace(">4.8.1<", ">4&#46;8.1<"),
    "CDATA": PLAIN.replace(">4.8.1<", "><![CDATA[4.8.1]]><"),
    "comment inside a value": PLAIN.replace(">4.8.1<", ">4.8<!-- 2.2 -->.1<"),
    "decoy in a comment": before_header(f"<!-- <sr:Header>{DECOY}</sr:Header> -->"),
    "long comment": before_header(f"<!-- {'x' * 100_000} -->"),
    "decoy in the Body": samples.request(B, "4.8.1", body=f"<sr:Header>{DECOY}</sr:Header>"),
    "decoy in another namespace": in_header(
        FOREIGN.replace("<x:RequestID>", '<x:RequestID xmlns:x="u">', 1).replace(
            "<x:ServiceReferenceVariant>", '<x:ServiceReferenceVariant xmlns:x="u">'
        )
    ),
    "decoy under a foreign element": before_header(f'<x:Header xmlns:x="u">{DECOY}</x:Header>'),
    "preceding request": PLAIN.replace(
        "<sr:CommandVariant>",
        f"<sr:PrecedingServiceRequestID>{A}:{A}:1</sr:PrecedingServiceRequestID><sr:CommandVariant>",
    ),
    "broken after the Header": PLAIN.partition("<sr:Body>")[0] + "<<<",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_sender_and_srv_come_from_the_header_alone(spelling):
    body = SPELLINGS[spelling]
    header = read_header(body if isinstance(body, bytes) else body.encode())
    assert (header.sender, header.srv, header.command_variant) == (B, "4.8.1", 1)


@pytest.mark.parametrize("toolkit", LAYOUTS)
def test_what_toolkits_write_takes_the_fast_path(toolkit):
    body = LAYOUTS[toolkit].format(f"{B}:{A}:7").encode()
    assert match_usual(body) == parse_header(body) == (B, "4.2", 1, f"{B}:{A}:7")


@pytest.mark.parametrize("mark", [b"", codecs.BOM_UTF8, codecs.BOM_UTF8 * 2, codecs.BOM_UTF16_LE])
@pytest.mark.parametrize("encoding", ["ASCII", "ISO-8859-1", "cp1252", "utf-16", "utf-7", "cp037", "no-such"])
def test_the_fast_path_takes_just_the_encodings_that_the_parser_does(mark, encoding):
    body = mark + PLAIN.replace("UTF-8", encoding).encode()
    try:
        parsed = parse_header(body)
    except NotDuis:
        parsed = None
    assert match_usual(body) == parsed


FAULTS = [
    ("", "empty"),
    ('{"a": 1}', "not well-formed"),
    (PLAIN.replace("<sr:Request ", '<!DOCTYPE r [<!ENTITY e "x">]><sr:Request '), "DOCTYPE"),
    (PLAIN.replace(NAMESPACE, "urn:other"), "root element"),
    (in_header(f"<sr:RequestID>{A}:{A}:1</sr:RequestID>"), "repeats RequestID"),
    (in_header("<sr:CommandVariant>4</sr:CommandVariant>"), "repeats CommandVariant"),
    (before_header("<sr:Body/>"), "does not begin with a Header"),
    (PLAIN.replace("<sr:CommandVariant>1</sr:CommandVariant>", ""), "no CommandVariant"),
    (PLAIN.replace(">1<", ">x<"), "CommandVariant is not"),
    (PLAIN.replace(B, "nobody"), "RequestID is not"),
    (PLAIN.replace(">4.8.1<", ">top-up<"), "ServiceReferenceVariant is not"),
    (PLAIN.replace(">4.8.1<", "><b>2.2</b><"), "holds an element"),
    (PLAIN.replace("UTF-8", "no-such"), "encoding"),
    (PLAIN.partition("<sr:CommandVariant>")[0], "ends before"),
    (before_header(f"<!-- {'x' * HEADER_WITHIN_BYTES} -->"), "within the first"),
    (before_header('<x xmlns="u"/>' * 200), "within the first"),
]


@pytest.mark.parametrize(("body", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_what_is_not_a_service_request_is_refused_with_its_cause(body, cause):
    with pytest.raises(NotDuis, match=cause):
        read_header(body.encode())


PIECES = [
    *(
        "<!--",
        "-->",
        "<![CDATA[",
        "]]>",
        "<?x ",
        "?>",
        "<",
        ">",
        "/",
        '"',
        "&",
        "&#46;",
        ":",
        " ",
        "\n",
        "\0",
        "é",
    ),
    *("sr:", "x", "0", "Header>", "<sr:Header>", "</sr:Header>", DECOY, "<!DOCTYPE a>"),
    *(' xmlns:sr="u"', ' xmlns="u"', ' a="1"', ' a="<"', ' x:a="1"', f' xmlns:x="{NAMESPACE}"'),
]


@settings(max_examples=1500)
@given(
    st.sampled_from(["plain", "no prefix", "lower-case hex", "marked, with single quotes"]),
    st.lists(st.tuples(st.integers(0, 480), st.integers(0, 3), st.sampled_from(["", *PIECES])), max_size=3),
)
def test_the_fast_path_never_disagrees_with_the_parser(spelling, edits):
    text = SPELLINGS[spelling]
    assert match_usual(text.encode())
    for at, cut, piece in edits:
        text = text[:at] + piece + text[at + cut :]
    if fast := match_usual(text.encode()):
        assert fast == parse_header(text.encode())
