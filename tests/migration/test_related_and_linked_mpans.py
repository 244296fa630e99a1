import pytest

from tests.support.register import ONE, THREE, TWO, Rehearsal, answer, ask, both, event, pick, point, switch


def family(folder, **columns):
    secondaries = (point(each, primary_mpan=ONE, **columns) for each in (TWO, THREE))
    return Rehearsal(folder, *secondaries, point(**columns))


def states(register):
    return [register.state(each) for each in (ONE, TWO, THREE)]


def test_9_3_to_5_secondaries_move_with_their_primary(tmp_path):
    register = family(tmp_path)
    register.play(*both())
    assert states(register) == ["forward"] * 3
    sent = register.play(until="06-08")
    each_service = sorted((mpan, provider) for mpan in (ONE, TWO, THREE) for provider in ("MSVA", "DSVA"))
    assert sorted(pick(sent, "mpan", "provider", type="D0170")) == each_service
    assert (
        sorted(pick(sent, "mpan", "provider", type="IF-036", at="2026-06-08T00:00:00+01:00")) == each_service
    )
    assert states(register) == ["mhhs"] * 3
    assert "IF-031" in pick(register.story(TWO).steps, "type")


def test_9_3_secondaries_follow_their_primarys_change_of_supplier(tmp_path):
    register = family(tmp_path)
    register.play(switch(), switch(mpan=TWO), *both(supplier="GAIN", scenario="MCS"), until="06-08")
    assert [register.story(each).status["supplier"] for each in (ONE, TWO, THREE)] == ["GAIN"] * 3
    assert states(register) == ["mhhs"] * 3


def test_9_3_a_switch_on_one_related_mpan_cancels_the_migration_of_all(tmp_path):
    register = family(tmp_path)
    register.play(*both(), switch("06-02T09:00", mpan=TWO), until="06-08")
    assert states(register) == ["legacy"] * 3


def test_6_1_1_13_a_terminated_secondary_drops_out_alone(tmp_path):
    register = family(tmp_path)
    sent = register.play(*both(), event("TERMINATED", "06-01T16:00", TWO), until="06-08")
    assert pick(sent, "type", mpan=TWO) == ["IF-035"] * 2
    assert states(register) == ["mhhs", "legacy", "mhhs"]


def test_9_6_each_related_mpan_goes_back_on_its_own_switch(tmp_path):
    register = family(tmp_path, arrangements="mhhs")
    register.play(
        switch(supplier="OLDS"), switch(supplier="OLDS", mpan=TWO), event("CSS-SECURED", "06-07T18:00")
    )
    assert states(register) == ["legacy", "reverse", "mhhs"]


def test_9_5_no_appointment_is_taken_while_a_related_mpan_is_going_back(tmp_path):
    sent = family(tmp_path, arrangements="mhhs").play(switch(supplier="OLDS", mpan=TWO), ask(scenario="CSP"))
    assert pick(sent, "code", type="IF-032") == ["REG9004"]


def pair(folder, segment="smart", imports=None, export=None):
    exporting = point(TWO, segment=segment, direction="export", linked_mpan=ONE, **export or {})
    return Rehearsal(folder, point(segment=segment, **imports or {}), exporting)


MHHS = {"arrangements": "mhhs", "ms": "MSVB", "ds": "DSVB"}


def test_10_2_import_and_export_migrate_separately(tmp_path):
    register = pair(tmp_path)
    assert set(pick(register.play(*both(), until="06-30"), "mpan")) == {ONE}
    assert (register.state(), register.state(TWO)) == ("mhhs", "legacy")


@pytest.mark.parametrize(("segment", "aligned"), [("smart", ["MSVB"]), ("advanced", ["MSVB", "DSVB"])])
def test_10_3_and_4_the_daily_scan_aligns_the_export_once(tmp_path, segment, aligned):
    sent = pair(tmp_path, segment, imports=MHHS).play(*both(mpan=TWO), until="06-30")
    expected = [("IF-036", TWO, "2026-06-08T23:00:00+01:00", provider) for provider in aligned]
    assert pick(sent, "type", "mpan", "at", "provider", section="10(4)") == expected


def test_10_4_the_export_follows_even_if_the_import_migrates_last(tmp_path):
    register = pair(tmp_path, export=MHHS)
    register.play(*both(), until="06-08")
    assert pick([register.story(TWO).status], "ms", "ds") == [("MSVA", "DSVB")]


def test_10_4_the_scan_waits_until_both_are_fully_migrated(tmp_path):
    register = pair(tmp_path, imports=MHHS)
    sent = register.play(ask(mpan=TWO), ask(service="DS", mpan=TWO), answer(mpan=TWO), until="06-10")
    assert pick(sent, "at", section="10(4)") == []
    sent = register.play(answer("06-11T09:00", "DS", mpan=TWO), until="06-11")
    assert pick(sent, "at", section="10(4)") == ["2026-06-11T23:00:00+01:00"]


def test_10_4_a_pair_loaded_out_of_line_is_aligned_on_the_first_night(tmp_path):
    register = pair(tmp_path, imports=MHHS, export=MHHS | {"ms": "MSVC"})
    assert pick(register.play(until="06-01"), "at", "provider") == [("2026-06-01T23:00:00+01:00", "MSVB")]


def test_10_5_import_and_export_go_back_separately(tmp_path):
    register = pair(tmp_path, imports=MHHS, export=MHHS)
    register.play(switch(supplier="OLDS"), event("CSS-SECURED", "06-07T18:00"), until="06-30")
    assert (register.state(), register.state(TWO)) == ("legacy", "mhhs")
