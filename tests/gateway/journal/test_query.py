"""Reading what an operator types."""

from datetime import datetime

import pytest

from allocator.errors import InputError
from allocator.portfolio import read_portfolio
from gateway.config.shipped import SHIPPED
from gateway.journal._entries import iso
from gateway.journal._query import read_query
from gateway.monthly._users import Users
from tests.support.gateway import EUI
from tests.support.journal import STRANGER, request_id

USERS = Users(read_portfolio(SHIPPED / "portfolio.csv"))
NOW = datetime.fromisoformat("2026-07-10T02:00+01:00").timestamp()


@pytest.mark.parametrize(
    ("since", "until", "start", "end"),
    [
        ("01:42", "01:42", "2026-07-10T00:42:00", "2026-07-10T00:43:00"),
        ("23:50", "0:10:05", "2026-07-09T22:50:00", "2026-07-09T23:10:06"),
        ("2026-01-05", "5 Jan 2026", "2026-01-05T00:00:00", "2026-01-06T00:00:00"),
        ("2026-07-01 09:00", "09:30", "2026-07-01T08:00:00", "2026-07-01T08:31:00"),
        ("2026-07-01T09:00:00Z", "2026-07-01T11:00:00 02:00", "2026-07-01T09:00:00", "2026-07-01T09:00:01"),
    ],
)
def test_times_are_uk_time_and_the_end_is_included(since, until, start, end):
    query = read_query({"from": since, "to": until}, USERS, NOW)
    assert (iso(query.start)[:19], iso(query.end)[:19]) == (start, end)


def test_a_search_box_takes_a_request_a_user_or_a_device():
    def typed(text):
        return read_query({"q": text}, USERS, NOW)

    assert typed(f" {request_id('A', 1).lower()}\n").request_id == request_id("A", 1)
    assert typed("b") == typed(EUI["B"].replace("-", "")) and typed("b").whose[0] == "B"
    assert typed(STRANGER.replace("-", ":")).eui64 == STRANGER


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"request_id": request_id("A", "x")}, "is not a RequestID"),
        ({"q": "a:b:1"}, "is not a RequestID"),
        ({"meter": "1200000000002"}, "is not an EUI-64"),
        ({"outcome": "lost"}, "is not one of allocation"),
        ({"limit": "1001"}, "from 1 to 1000"),
        ({"from": "01/02/2026"}, "could be 2026-02-01 or 2026-01-02"),
        ({"to": "25:00"}, "to: '25:00' is not a real"),
        ({"to": "9999-12-31"}, "to: '9999-12-31'"),
        ({"from": "2026-10-25 01:30"}, "when the clocks change"),
        ({"from": "2026-02-02", "to": "2026-02-01"}, "must not be after"),
        ({"requestid": "1"}, "there is no parameter 'requestid'"),
        ({"user": "x" * 201}, "limit of 200 characters"),
    ],
)
def test_a_mistake_is_named(asked, cause):
    with pytest.raises(InputError, match=cause):
        read_query(asked, USERS, NOW)
