import pytest

from gateway.duis.srvs import KNOWN, why_unknown
from tests.support.gateway import write_config
from tests.support.programs import fairgate


@pytest.mark.parametrize(
    ("srv", "ending"),
    [
        ("2.20", "did you mean 2.2?"),
        ("02.2", "did you mean 2.2?"),
        ("2.2.1", "did you mean 2.2?"),
        ("6.3", "did you mean 6.30?"),
        ("8.7", "its variants are 8.7.1, 8.7.2"),
        ("4.1", "4.1.3, 4.1.4, or did you mean 4.10?"),
        ("8.14.5", "did you mean 8.14.4?"),
        ("999.999", "DUIS has no SRV 999.999"),
    ],
)
def test_an_srv_that_duis_does_not_have_is_offered_the_nearest(srv, ending):
    assert why_unknown(srv).endswith(ending)
    assert not any(map(why_unknown, KNOWN))


def test_check_warns_of_each_priority_row_that_can_match_no_request(tmp_path):
    (tmp_path / "p.csv").write_text("srv,reason\n2.20,top-up\n8.7,join\n8.14,hub\n7.1,supply\n")
    done = fairgate("check", write_config(tmp_path, traffic={"priority_list": "p.csv"}))
    top_up, join, hub = (line for line in done.stderr.splitlines() if "p.csv" in line)
    assert "row 2, column srv" in top_up and top_up.endswith("did you mean 2.2?")
    assert join.endswith("8.7.1, 8.7.2") and hub.endswith("8.14.1, 8.14.2, 8.14.3, 8.14.4")
