import re

from support import ROOT


def test_the_tests_that_the_reliability_page_names_exist():
    page = (ROOT / "docs/reliability.md").read_text()
    citations = re.findall(r"`(\w+/test_\w+\.py)`: ((?:`\w+`(?:, )?)+)", page)
    assert len(citations) == page.count(".py`")
    for file, names in citations:
        source = (ROOT / "tests" / file).read_text()
        assert [
            name for name in re.findall(r"\w+", names) if f"def test_{name}(" not in source
        ] == []


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target, heading in re.findall(r"\]\(([\w/.-]*)#?([\w-]*)\)", page.read_text()):
            text = (page.parent / target if target else page).read_text()
            titles = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles}
            assert not heading or heading in anchors, f"{page.name}: {target}#{heading}"
