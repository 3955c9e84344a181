"""What the dashboard shows of a service that is up but has nothing to do, by promtool's PromQL engine."""

import yaml

from taskmix.stream.http.metrics import Metrics
from tests.deploy.files import dashboard, dashboard_queries, run, tool


def expect(folder, expected, **rising):
    """Every series stands still, but for those of `rising` (metric: labels), which gain 1 a second."""
    series = []
    for sample in (sample for family in Metrics().registry.collect() for sample in family.samples):
        labels = ",".join(f'{name}="{value}"' for name, value in sample.labels.items())
        step = 15 * (rising.get(sample.name) == sample.labels)
        series.append({"series": f"{sample.name}{{{labels}}}", "values": f"{sample.value:f}+{step}x40"})
    checks = [{"expr": query, "eval_time": "10m", "exp_samples": found} for query, found in expected.items()]
    case = {"interval": "15s", "input_series": series, "promql_expr_test": checks}
    (folder / "case.yml").write_text(yaml.safe_dump({"tests": [case]}))
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", folder / "case.yml")


def test_nothing_is_nan_when_idle(tmp_path):
    expect(tmp_path, {f"({query}) != ({query})": [] for query in dashboard_queries().values()})


def test_only_reasons_that_occur_are_drawn(tmp_path):
    query = dashboard_queries()["Dead letters by reason: {{reason}}"]
    drawn = [{"labels": '{reason="empty"}', "value": 1}]
    expect(tmp_path, {query: drawn}, taskmix_dead_letters_total={"reason": "empty"})


def test_tasks_of_an_unexplained_kind_count_in_the_outliers_tile(tmp_path):
    rising = {"taskmix_tasks_total": {"route": "light"}, "taskmix_unexplained_tasks_total": {}}
    expect(tmp_path, {dashboard_queries()["Outliers: Outliers"]: [{"labels": "{}", "value": 1}]}, **rising)


def test_panels_have_their_own_ids_and_places():
    panels = dashboard()["panels"]
    cells = [
        (x, y)
        for place in (panel["gridPos"] for panel in panels)
        for x in range(place["x"], place["x"] + place["w"])
        for y in range(place["y"], place["y"] + place["h"])
    ]
    assert len(set(cells)) == len(cells)
    assert max(x for x, _ in cells) < 24
    assert len({panel["id"] for panel in panels}) == len(panels)
