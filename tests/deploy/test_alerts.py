import re

from tests.deploy.files import DEPLOY, ROOT, alerts, load, run, tool


def test_promtool_accepts_the_configuration_and_its_rules():
    output = run(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    assert f"{len(alerts())} rules found" in output


def test_the_rules_pass_their_promtool_tests():
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_every_alert_is_tested_silent_and_firing():
    cases = [case for test in load("prometheus/alerts.test.yml")["tests"] for case in test["alert_rule_test"]]
    tested = {(case["alertname"], bool(case.get("exp_alerts"))) for case in cases}
    assert tested == {(name, firing) for name in alerts() for firing in (False, True)}


def test_every_alert_links_to_a_runbook_entry_with_steps():
    sections = re.split(
        r"^## ", (ROOT / "docs/operations/runbook.md").read_text(encoding="utf-8"), flags=re.M
    )
    entries = dict(section.split("\n", 1) for section in sections if section.startswith("Taskmix"))
    assert set(entries) == set(alerts())
    for name, rule in alerts().items():
        assert rule["annotations"]["runbook"] == f"docs/operations/runbook.md#{name.lower()}"
        assert "\n1. " in entries[name], f"{name} says nothing to do"
