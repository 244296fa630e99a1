import pytest

from tests.support.mail import Inbox


@pytest.fixture
def inbox():
    with Inbox().running() as running:
        yield running
