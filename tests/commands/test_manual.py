"""The manual agrees with itself and with the code: its links, flags, equations and figures."""

import re

import click
import pytest
from support import ROOT

from specvols_cli.commands.main import COMMANDS, cli

README = ROOT / "README.md"
DOCS = ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("**/*.md"))]
SOURCES = sorted(ROOT.glob("specvols_cli/**/*.py"))
FLAG = r"(?<![\w-])--[a-z][\w-]*"

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """The file and the anchor of each link within the repository."""
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in links]


def options_of(name):
    parameters = cli.get_command(click.Context(cli), name).params
    return [parameter for parameter in parameters if isinstance(parameter, click.Option)]


def flags_of(name):
    return {"--help", *(flag for option in options_of(name) for flag in option.opts + option.secondary_opts)}


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in links_of(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors_of(target), (target, anchor)


def test_the_readme_lists_every_page():
    listed = {target for target, _ in links_of(README)}
    assert {page.resolve() for page in PAGES[1:]} <= listed


def test_every_option_is_documented():
    text = (DOCS / "reference/commands.md").read_text()
    for name in COMMANDS:
        for option in options_of(name):
            assert any(re.search(rf"(?<![\w-]){flag}(?![\w-])", text) for flag in option.opts), option.opts


@every_page
def test_commands_are_shown_with_their_own_flags(page):
    """Also those in a sentence or a table, which no test runs."""
    command = rf"(?:^|`)(?:specvols )?({'|'.join(COMMANDS)}) ([^`#\n]*)"
    for name, arguments in re.findall(command, page.read_text(), re.MULTILINE):
        assert set(re.findall(FLAG, arguments)) <= flags_of(name), (name, arguments)


def test_the_guide_names_no_flag_that_is_gone():
    known = {"--ctf", "--i", "--o"}.union(*map(flags_of, COMMANDS))  # the three are relion_reconstruct's
    for page in DOCS.glob("guide/*.md"):
        assert set(re.findall(FLAG, page.read_text())) <= known, page


def test_the_files_that_the_manual_and_the_code_cite_exist():
    for path in [*PAGES, *SOURCES]:
        for name in re.findall(r"(?<![\w/.])(?:docs|tests|examples)/[\w/]+\.\w+", path.read_text()):
            assert (ROOT / name).exists(), (path, name)


def test_the_equations_and_sections_that_the_code_cites_exist():
    mathematics = "".join(page.read_text() for page in DOCS.glob("mathematics/*.md"))
    numbered = set(re.findall(r"^    .* \((\w\.\d+)\)$", mathematics, re.MULTILINE))
    sections = set(re.findall(r"^## (\d)\. ", (DOCS / "mathematics/model.md").read_text(), re.MULTILINE))
    code = "".join(path.read_text() for path in SOURCES)
    cited = {*re.findall(r"\b[BDLM]\.\d+\b", code), *re.findall(r"[Ee]quations? \(?(\d\.\d)\b", code)}
    assert cited and cited <= numbered
    assert set(re.findall(r"section (\d) of docs/mathematics/model.md", code)) <= sections


def test_the_readmes_figures_are_those_of_the_page_that_each_links_to():
    figure = r"\d+(?:[.,]\d+)*"
    claims = re.findall(r"^- \*\*\[\w+\]\((\S+)\)\.\*\*(.*(?:\n  .*)*)", README.read_text(), re.MULTILINE)
    assert claims
    for page, claim in claims:
        assert set(re.findall(figure, claim)) <= set(re.findall(figure, (ROOT / page).read_text())), page
