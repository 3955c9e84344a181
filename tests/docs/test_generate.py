import re

import pytest

from docs.generate import PAGES, REFERENCE, commands, options, regenerated
from taskmix.stream.http.metrics import Metrics


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_the_page_says_what_the_code_does(path):
    assert path.read_text(encoding="utf-8") == regenerated(path), "the page is stale: run `make docs`"


def test_every_option_is_listed_and_has_the_variable_that_the_page_promises():
    text = regenerated(REFERENCE / "options.md")
    for name, command in commands().items():
        for option in options(command):
            flag = option.opts[0]
            assert f"| `{flag}` |" in text, (name, flag)
            assert option.envvar == "TASKMIX_" + flag.removeprefix("--").upper().replace("-", "_"), name


def test_every_metric_is_listed_with_its_type():
    listed = re.findall(
        r"^\| `(\w+?)(?:_total)?[`{].*?\| (\w+) \|", regenerated(REFERENCE / "metrics.md"), re.M
    )
    families = [family for family in Metrics().registry.collect() if family.name.startswith("taskmix")]
    assert listed == [(family.name, family.type) for family in families]
