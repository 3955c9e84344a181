"""Whatever the manual points at exists, and so does whatever points at the manual."""

import re
from pathlib import Path

import pytest

from docs.generate import commands

ROOT = Path(__file__).parents[2]
INDEX = ROOT / "docs/README.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FOLDERS = ("taskmix", "stream", "state", "tests", "benchmarks", "deploy", "docs", ".ci")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


def leads_somewhere(link, start):
    """`start` is the page that holds the link. Anchors are spelt as GitHub spells them."""
    name, _, anchor = link.partition("#")
    target = start.parent / name if name else start
    if not anchor or not target.exists():
        return target.exists()
    headings = re.findall(r"^#+ (.*)", prose(target), re.M)
    return anchor in {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert [link for link in links(page) if not leads_somewhere(link, page)] == []


@each_page
def test_every_named_path_and_module_exists(page):
    text = page.read_text("utf-8")
    paths = re.findall(rf"(?<![\w/.~-])((?:{'|'.join(map(re.escape, FOLDERS))})/[\w./-]*[\w/])", text)
    paths += [f"{module.replace('.', '/')}.py" for module in re.findall(r"-m ([a-z]+\.[a-z_.]+)\b", text)]
    assert [path for path in paths if not (ROOT / path).exists()] == []


@each_page
def test_commands_are_given_only_flags_that_they_have(page):
    every = commands()
    for name, rest in re.findall(
        r"(?:^|`|\| |-- )taskmix ([a-z]+)( [^`|#\n]*)", page.read_text("utf-8"), re.M
    ):
        known = {flag for option in every[name].params for flag in option.opts} if name in every else set()
        assert set(re.findall(r"--[a-z-]+", rest)) <= known, f"taskmix {name}{rest}"


def test_the_index_lists_every_page():
    listed = {(INDEX.parent / link.partition("#")[0]).resolve() for link in links(INDEX)}
    assert [page for page in PAGES[1:] if page != INDEX and page.resolve() not in listed] == []


def test_every_page_that_code_or_an_alert_names_exists():
    files = [path for folder in FOLDERS[:3] for path in (ROOT / folder).rglob("*.py")]
    files += [path for path in (ROOT / "deploy").rglob("*") if path.is_file()]
    named = {
        link for path in files for link in re.findall(r"docs/[\w/-]+\.md[#\w-]*", path.read_text("utf-8"))
    }
    assert "docs/operations/security.md" in named
    assert [link for link in named if not leads_somewhere(link, ROOT / "README.md")] == []
