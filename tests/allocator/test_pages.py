from datetime import UTC, datetime
from fractions import Fraction

from allocator.pages import Chart, Heading, Note, Page, ReferenceLine, Series, Table, Tile, Tiles, render

AWKWARD = '</script><a href="/x">R&D</a> &lt; %{y}'


async def show(page, tmp_path, blocks, title="Report"):
    (tmp_path / "page.html").write_text(render(Page(title, blocks, title, title)), "utf-8")
    await page.goto((tmp_path / "page.html").as_uri())
    await page.wait_for_selector(".chart .main-svg")


async def test_users_text_stays_text_and_nothing_is_fetched(page, tmp_path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    chart = Chart(
        AWKWARD,
        [Series(AWKWARD, ["007", "<b>B</b>"], [1, 2])],
        kind="bar",
        y_title=AWKWARD,
        references=[ReferenceLine(AWKWARD, 3)],
    )
    tiles = Tiles([Tile(AWKWARD, AWKWARD, AWKWARD)])
    await show(
        page,
        tmp_path,
        [chart, tiles, Heading(AWKWARD), Note(AWKWARD), Table([AWKWARD], [[AWKWARD]])],
        AWKWARD,
    )

    assert await page.title() == AWKWARD
    for selector in ("h1", "h2", "h3", "dt", "dd", ".note", "th", "td", "footer", ".legendtext", ".ytitle"):
        assert set(await page.locator(selector).all_text_contents()) == {AWKWARD}, selector
    assert sorted(await page.locator(".xtick").all_text_contents()) == ["007", "<b>B</b>"]
    await page.locator(".bars .point").last.hover(force=True)
    await page.wait_for_selector(".hoverlayer .legendtext")
    assert "<b>B</b>" in await page.locator(".hoverlayer").text_content()
    assert await page.locator("a[href], svg a").count() == 0
    assert await page.locator(".modebar-btn").count() == 2
    assert requests == [(tmp_path / "page.html").as_uri()]


async def test_every_kind_of_chart_is_drawn_with_its_data(page, tmp_path):
    times = [datetime(2026, 6, 1, hour, tzinfo=UTC) for hour in range(3)]
    series = [Series("a", times, [Fraction(1, 2), float("nan"), 3]), Series("b", times, range(3))]
    charts = [
        Chart("Line", series, references=[ReferenceLine("Capacity", 300)]),
        Chart("Area", series, kind="area", stacked=True, half_width=True),
        Chart("Bar", [Series("a", ["A", "B"], [1, 2])], kind="bar", horizontal=True, half_width=True),
        Chart("Empty", []),
    ]
    await show(page, tmp_path, charts)
    line, area, bar, empty = await page.locator(".chart").all()
    assert await line.evaluate("chart => [chart.data[0].x[0], chart.data[0].y]") == [
        "2026-06-01 01:00:00",
        [0.5, None, 3],
    ]
    assert await line.evaluate("chart => chart.layout.yaxis.range[1]") >= 300
    assert await area.locator(".scatterlayer .js-fill").count() == 2
    # By height on the page: a redraw reorders the ticks in the document.
    heights = "ticks => ticks.map(tick => [tick.getBoundingClientRect().top, tick.textContent])"
    assert [name for _, name in sorted(await bar.locator(".ytick").evaluate_all(heights))] == ["A", "B"]
    assert (await area.bounding_box())["y"] == (await bar.bounding_box())["y"]
    assert "Nothing to show" in await empty.text_content()


async def test_charts_fit_the_paper_and_then_the_window_again(page, tmp_path):
    await show(page, tmp_path, [Chart("Line", [Series("a", [1, 2], [1, 2])])])
    width = "document.querySelector('.main-svg').getBoundingClientRect().width"
    assert await page.evaluate(f"dispatchEvent(new Event('beforeprint')); {width}") < 700
    await page.evaluate("dispatchEvent(new Event('afterprint'))")
    await page.wait_for_function(f"() => {width} > 1000")


def test_a_page_with_no_chart_is_small_and_lines_its_numbers_up():
    html = render(
        Page("Report", [Table(["user", "sent"], [["007", 1200]]), Table(["user"], [], empty="Nobody.")])
    )
    assert '<td>007</td><td class="number">1,200</td>' in html
    assert "Nobody." in html
    assert len(html) < 20_000
