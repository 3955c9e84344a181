import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from taskmix.files.models import save_model
from taskmix.reports.members import Portrait
from taskmix.reports.page import model_page, plane_of
from taskmix.simulation.world import World
from taskmix.state.features.encoding import Encoding, NumberColumn, TextColumn
from taskmix.state.model.kinds import Stage, Training


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, text):
        self.texts.append(text)


def named(name):
    columns = [NumberColumn(name, 0.0), TextColumn(name, [name, "b"], [0.5, 0.5])]
    return replace(
        World(2, 3, spread=0.3).model(),
        encoding=Encoding(task=name, target=name, columns=columns),
        training=Training(stages=(Stage(name, 1.0, note=name),), warnings=(name,)),
    )


def test_the_page_shows_weights_named_coefficients_spread_and_outliers(command):
    model = replace(
        named("price"),
        weights=np.array([0.2, 0.5, 0.3]),
        coefficients=np.array([[1.5, 0], [-2.25, 0], [4, 0]]),
        spread=np.tile([[0.0], [0.75], [0.0]], (3, 1, 1)),
        outlier_share=0.042,
    )
    save_model(model, "model.json")
    assert command("report", "model.json", "--out", "page.html").status == 0
    page = Page(html := Path("page.html").read_text("utf-8"))
    text = "|".join(page.texts)
    assert "|price|−2.25|± 0.75|4|± 0.75|1.5|± 0.75|" in text and "|price = b|" in text
    assert re.search(r"4\.2%.*50\.0%.*30\.0%.*20\.0%", text, re.DOTALL)
    assert page.tags.count("circle") == page.tags.count("ellipse") == 3
    assert not {"src", "href"} & page.attributes and "url(" not in html


@pytest.mark.parametrize("name", ["</title><script>", '" onclick="x', "<img src=x>", "<!--", "&lt;"])
def test_a_hostile_name_stays_text(name):
    page, harmless = Page(model_page(named(name))), Page(model_page(named("harmless")))
    assert (page.tags, page.attributes) == (harmless.tags, harmless.attributes)
    assert name in page.texts


@pytest.mark.parametrize(
    ("features", "kinds", "spread"), [(1, 1, 0), (1, 1, 0.3), (1, 2, 0), (3, 2, 0), (200, 40, 0.3)]
)
def test_every_feature_and_kind_is_shown_whatever_their_number(features, kinds, spread):
    page = Page(html := model_page(World(features, kinds, spread=spread, raw_units=True).model()))
    assert {f"x[{feature}]" for feature in range(features)} <= set(page.texts)
    assert page.tags.count("circle") == (kinds if kinds > 1 or spread else 0)
    assert not re.search(r"\b(nan|inf)\b", html)


def test_three_kinds_are_drawn_at_their_true_distances():
    plane = plane_of(Portrait(World(8, 3).model()))  # orthogonal slopes of one length: equal sides
    sides = np.linalg.norm(plane.points - np.roll(plane.points, 1, axis=0), axis=1)
    assert sides == pytest.approx(np.full(3, sides[0])) and sides[0] > 0
    assert plane.shown == pytest.approx(1)
