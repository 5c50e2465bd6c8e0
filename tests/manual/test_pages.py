import dataclasses
import re

import pytest

import anyk
import anyk.scheme
from anyk.cli.main import commands
from anyk.common.config.schema import Member, MeshConfig, NodeConfig
from anyk.common.config.settings import Parameters, Tuning
from support import ROOT


@pytest.mark.parametrize("name", ["reliability", "security"])
def test_the_tests_that_a_page_names_exist(name):
    page = (ROOT / f"docs/{name}.md").read_text()
    citations = re.findall(r"`([\w/]+/test_\w+\.py)`: ((?:`\w+`(?:, )?)+)", page)
    assert len(citations) == page.count(".py`")
    for file, names in citations:
        source = (ROOT / "tests" / file).read_text()
        assert [n for n in re.findall(r"\w+", names) if f"def test_{n}(" not in source] == []


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target, heading in re.findall(r"\]\(([\w/.-]*)#?([\w-]*)\)", page.read_text()):
            text = (page.parent / target if target else page).read_text(errors="replace")
            titles = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles}
            assert not heading or heading in anchors, f"{page.name}: {target}#{heading}"


def public(kind):
    return [name for name in dir(kind) if not name.startswith("_")]


def fields(*kinds):
    return [field.name for kind in kinds for field in dataclasses.fields(kind)]


REFERENCES = {
    "commands.md": commands.list_commands(None),
    "config.md": [
        name
        for model in (NodeConfig, MeshConfig, Member, Parameters, Tuning)
        for name in model.model_fields
    ],
    "api.md": [
        *anyk.__all__,
        *anyk.scheme.__all__,
        *(name for kind in (anyk.Mesh, anyk.Node, anyk.Simulation) for name in public(kind)),
        *fields(anyk.Design, anyk.Average, anyk.Status, anyk.Collection),
    ],
}


@pytest.mark.parametrize("page", REFERENCES)
def test_a_reference_page_names_everything(page):
    text = re.sub(r"(?s)```.*?```", "", (ROOT / "docs" / page).read_text())
    words = set(re.findall(r"\w+(?:-off)?", " ".join(re.findall(r"`([^`]+)`", text))))
    assert set(REFERENCES[page]) - words == set()


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"docs/([\w-]+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")}
