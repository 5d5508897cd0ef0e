"""What the manual points to is there."""

import re
from xml.etree import ElementTree

import pytest
from commands import ROOT

import dhinf_ros as dh
from dhinf_ros._logs.bags.rows import row_layout
from dhinf_ros._network.naming import topic

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_its_file_and_heading(page):
    for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_plotjuggler_layout_names_the_public_signals_of_the_demo():
    curves = {curve.get("name") for curve in ElementTree.parse(ROOT / "demo" / "plotjuggler.xml").iter("curve")}
    assert curves == {
        f"/{topic(name, 'sample')}/{signal}/position"
        for name, own in dh.load_network(ROOT / "demo" / "heaters.yaml").subsystems.items()
        for signal in row_layout(own).names
        if not signal.startswith("#")
    }
