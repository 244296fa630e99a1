import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from gateway import _compiled
from tests.support.programs import require

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="Test the compiled request path.")
    if "--compiled" in sys.argv:  # now, since a folder that is named has its conftest.py loaded next
        _compiled.use()


def pytest_configure(config):
    if not config.getoption("--compiled"):
        return
    if reason := _compiled.use():
        pytest.exit(f"Nothing compiled was tested: {reason}", returncode=1 if os.environ.get("CI") else 0)
    if config.args_source == config.ArgsSource.TESTPATHS:
        config.args = ["tests/gateway"]


@pytest.fixture
async def page():
    """A tab in headless Chromium. A script error fails the test."""
    from playwright.async_api import async_playwright

    chromium = os.environ.get("CHROMIUM") or require("chromium")
    errors = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        tab = await browser.new_page(viewport={"width": 1360, "height": 900})
        tab.on("pageerror", errors.append)
        yield tab
        await browser.close()
    assert not errors


@pytest.fixture
async def dsp():
    from tests.support.gateway import Dsp

    async with Dsp().running() as running:
        yield running
