import subprocess

import pytest
import yaml

from gateway.config import load_config
from gateway.config.shipped import SHIPPED
from gateway.telling import alertmanager_file
from loadtests import samples
from tests.support.gateway import eventually, running, write_config
from tests.support.mail import text_of
from tests.support.months import eui, write_portfolio
from tests.support.programs import fairgate, free_port, listening, require

RULES = SHIPPED / "prometheus" / "users.yml"
ODD = 'Ŵ "{{ .Receiver }}" \\n, {.*} 😀'


def test_the_rule_passes_its_test_and_is_loaded():
    subprocess.run([require("promtool"), "test", "rules", RULES.with_name("users.test.yml")], check=True)
    assert RULES.name in yaml.safe_load(RULES.with_name("prometheus.yml").read_text())["rule_files"]


def test_alertmanager_accepts_the_file_with_a_password_and_an_authority(tmp_path):
    secure = {"ca": "ca.pem", "username": "gate", "password_file": "password"}
    path = write_config(tmp_path, mail={"server": "127.0.0.1:465", "sender": "f@dcc.example", **secure})
    made = alertmanager_file(load_config(path).mail, {ODD: ["odd@o.example"], "Lost": []}, [])
    (tmp_path / "made.yml").write_text(made, "utf-8")
    subprocess.run([require("amtool"), "check-config", tmp_path / "made.yml"], check=True)
    assert [each["name"] for each in yaml.safe_load(made)["receivers"]] == ["operator", f"user {ODD}"]


@pytest.mark.slow
async def test_a_real_prometheus_and_alertmanager_warn_that_user_alone(tmp_path, dsp, inbox):
    rows = [(ODD, "IS", eui(1), 1, "odd@o.example"), ("Calm", "IS", eui(2), 1, "calm@c.example")]
    write_portfolio(tmp_path, rows)
    path = write_config(
        tmp_path, upstream={"url": dsp.url}, capacity={"total": 2, "reserve": 0}, mail=inbox.settings
    )
    made = fairgate("alertmanager", path, "--operator", "toc@dcc.example", encoding="utf-8")
    (tmp_path / "alertmanager.yml").write_text(made.stdout, "utf-8")
    # An operator's alert may have a `user` label too.
    others = {"alert": "ForTheOperator", "expr": 'fairgate_allocation{user="Calm"}'}
    (tmp_path / "others.yml").write_text(yaml.safe_dump({"groups": [{"name": "others", "rules": [others]}]}))
    manager, prometheus = free_port(), free_port()
    async with running(path) as gateway:
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(RULES), "others.yml"],
            "alerting": {"alertmanagers": [{"static_configs": [{"targets": [f"127.0.0.1:{manager}"]}]}]},
            "scrape_configs": [
                {"job_name": "fairgate", "static_configs": [{"targets": [str(gateway.service.operator)]}]}
            ],
        }
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))

        async def warned():
            for _ in range(5):
                await gateway.post(samples.request(eui(1)))
            return {"odd@o.example", "toc@dcc.example"} <= set(inbox.addresses())

        with (
            listening(
                manager,
                *(
                    require("prometheus-alertmanager"),
                    "--config.file=alertmanager.yml",
                    "--storage.path=alerts",
                ),
                *(f"--web.listen-address=127.0.0.1:{manager}", "--cluster.listen-address="),
                cwd=tmp_path,
            ),
            listening(
                prometheus,
                *(require("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"),
                *(f"--web.listen-address=127.0.0.1:{prometheus}", "--rules.alert.resend-delay=1s"),
                cwd=tmp_path,
            ),
        ):
            await eventually(warned, 90)
    assert inbox.addresses() == ["odd@o.example", "toc@dcc.example"]
    warning = dict(inbox.mails)["odd@o.example"]
    assert text_of(warning).startswith(f"{ODD} is sending ")
    assert not warning.get_body(("html",)) and "Calm" not in text_of(warning)
