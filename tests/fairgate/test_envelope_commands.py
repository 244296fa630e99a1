import json
from datetime import date

import pytest

from allocator.mhhs import read_envelopes
from gateway.config.shipped import SHIPPED
from tests.support.programs import fairgate

EXAMPLE = SHIPPED / "examples" / "mhhs"
TABLES = (EXAMPLE / "ldsos.csv", EXAMPLE / "suppliers.csv")
DAY = ("--date", "2026-03-02")


def test_the_csv_reads_back_and_the_working_stays_out_of_it(tmp_path):
    result = fairgate(
        "mhhs", "envelopes", *TABLES, *DAY, "--to", "2026-03-03", "--format", "csv", "--explain"
    )
    assert result.stdout.startswith("date,ldso,supplier,envelope\n2026-03-02,XMPL,MIGR,8863\n")
    (tmp_path / "envelopes.csv").write_text(result.stdout)
    envelopes = read_envelopes(tmp_path / "envelopes.csv")
    assert (len(envelopes), envelopes[date(2026, 3, 3), "XMPL", "SUPD"]) == (12, 2939)
    assert "190,000 x 3,800,000 / 33,000,000 + 800 - 2,000 = 20,678.79, or 20,679" in result.stderr
    assert "warning: XMPL: rounding" in result.stderr


def test_a_table_of_a_range_shows_runs_of_days_for_the_chosen_supplier():
    result = fairgate("mhhs", "envelopes", *TABLES, *DAY, "--to", "2027-03-02", "--supplier", "supb")
    assert result.stdout.split()[10:] == ["2026-03-02", "2027-03-02", "XMPL", "SUPB", "5,397"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--to", "2026-03-01"), "before it starts"),
        (("--to", "2099-01-01"), "limit of 1,827 days"),
        (("--central-threshold", "300001"), "from 1 to 300,000"),
    ],
)
def test_bad_options_print_only_their_cause(options, cause):
    result = fairgate("mhhs", "envelopes", *TABLES, *DAY, *options)
    assert (result.returncode, result.stdout) == (1, "")
    assert cause in result.stderr


def test_the_schedule_check_fails_only_a_schedule_that_is_over_or_late(tmp_path):
    check = ("mhhs", "check-schedule", *TABLES, "--finish-by", "2026-03-13", "--format", "json")
    over = fairgate(*check, EXAMPLE / "schedule.csv", "--by", "day")
    assert (over.returncode, [day["over"] for day in json.loads(over.stdout)]) == (1, [400])
    mended = (EXAMPLE / "schedule.csv").read_text().replace(",1400", ",1000").replace(",600", ",1000")
    (tmp_path / "mended.csv").write_text(mended)
    within = fairgate(*check, tmp_path / "mended.csv")
    assert (within.returncode, json.loads(within.stdout)[0]["finishes"]) == (0, "2026-03-13")


@pytest.mark.parametrize(
    ("arguments", "figure"),
    [
        (("envelopes", *TABLES, *DAY), "22,680"),
        (("envelopes", *TABLES, *DAY, "--to", "2026-03-11"), "88,630"),
        (("check-schedule", *TABLES, EXAMPLE / "schedule.csv"), "by 400 in all"),
    ],
)
async def test_each_page_draws_its_chart(tmp_path, page, arguments, figure):
    fairgate("mhhs", *arguments, "--html", tmp_path / "page.html")
    await page.goto((tmp_path / "page.html").as_uri())
    await page.wait_for_selector(".cartesianlayer .trace", state="attached")
    assert figure in await page.inner_text("main")


def test_a_supplier_that_lists_only_itself_is_told_that_its_envelope_is_too_high(tmp_path):
    (tmp_path / "own.csv").write_text("ldso,supplier,portfolio\nXMPL,MIGR,950000\n")
    warning = "only 950,000 of XMPL's 3,800,000 metering points"
    assert warning in fairgate("mhhs", "envelopes", TABLES[0], tmp_path / "own.csv", *DAY).stderr
