"""The manual's links lead somewhere, and it leaves out no page, setting or metric."""

import re
import tomllib
from fractions import Fraction
from pathlib import Path
from typing import get_args

import pytest

from gateway.config.sections import Config
from gateway.config.shipped import SHIPPED
from tests.support.gateway import running, write_config
from tests.support.redis import redis_server

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(page):
    """Each local link, as its file and any anchor."""
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def rows(text):
    """The cells of each table row that starts with code."""
    return [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| `")]


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    listed = {file for file, _ in links(README)}
    assert [page.name for page in PAGES if page.resolve() not in listed] == []


def documented_sections():
    _, *parts = re.split(r"^## (.*)", prose(ROOT / "docs/configuration.md"), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def comparable(value):
    if isinstance(value, dict):
        return {key: comparable(each) for key, each in value.items()}
    return f"{float(value)}" if type(value) in (int, float, Fraction) else str(value)


def test_the_configuration_page_has_a_heading_for_each_section():
    assert sorted(documented_sections()) == sorted(Config.model_fields)


@pytest.mark.parametrize("name", Config.model_fields)
def test_each_key_is_under_its_section_with_its_default_and_meaning(name):
    annotation = Config.model_fields[name].annotation
    fields = next(iter(get_args(annotation)), annotation).model_fields  # `Tls | None` is `Tls`
    documented = []
    for keys, defaults, meaning in rows(documented_sections()[name]):
        assert meaning.strip()
        keys = re.findall(r"`(\w+)`", keys)
        # Keys that share a row have a default each, or one for them all.
        defaults = re.findall(r"`[^`]+`|none", defaults) or [defaults]
        documented += zip(keys, defaults * len(keys) if len(defaults) == 1 else defaults, strict=True)
    assert sorted(key for key, _ in documented) == sorted(fields)
    for key, written in documented:
        default = fields[key].get_default(call_default_factory=True)
        if written.startswith("`"):
            assert comparable(tomllib.loads(f"x = {written.strip('`')}")["x"]) == comparable(default), key
        elif fields[key].is_required():
            assert written == "required", key
        else:  # words will do only where there is no value to write
            assert default in (None, (), {}, SHIPPED / "priority.csv"), key


async def test_the_monitoring_page_has_just_the_metrics_that_a_gateway_serves(tmp_path):
    with redis_server(tmp_path, "--save", "") as redis:
        async with running(write_config(tmp_path, cluster={"redis_url": redis.url})) as gateway:
            page = (await gateway.api("GET", "/metrics")).body.decode()
    served = re.findall(r"^# TYPE fairgate_(\w+)(?<!_created) ", page, flags=re.MULTILINE)
    series = " ".join(row[0] for row in rows(prose(ROOT / "docs/monitoring.md")))
    assert sorted(re.findall(r"`(\w+)[{`]", series)) == sorted(served)
