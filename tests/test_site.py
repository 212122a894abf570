"""The site builds without a warning, holds the whole interface, and needs no network."""

import inspect
import re
import subprocess
import sys
from dataclasses import dataclass, field
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

import pytest

import mdpbuild
import mdpvalidate
from mdpbuild.cli import cli as build_commands
from mdpvalidate import testing
from mdpvalidate.cli import cli as validate_commands
from places import DOCS, ROOT


@dataclass
class Page(HTMLParser):
    """What a page says, what the browser loads for it, and where its links lead."""

    text: str = ""
    loaded: list = field(default_factory=list)
    links: list = field(default_factory=list)
    anchors: set = field(default_factory=set)

    def __post_init__(self):
        super().__init__()

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        for name, value in attributes:
            if name == "id":
                self.anchors.add(value)
            elif (tag, name) == ("a", "href"):
                self.links.append(value)
            elif name in ("href", "src", "srcset", "data", "poster"):
                self.loaded.append(value)


def read(html):
    page = Page()
    page.feed(html)
    return page


def remote_in(text):
    """The addresses that a style sheet or a script in `text` would fetch."""
    return re.findall(r"""(?:url\(|@import|import\(|fetch\()\s*["'`]?((?:https?:)?//\S+)""", text)


def remote_loads(page):
    return [each for each in page.loaded if urlsplit(each).netloc] + remote_in(page.text)


def test_what_is_loaded_from_a_network_is_seen():
    assert remote_loads(read('<script src="https://cdn.example/math.js"></script>'))
    assert remote_loads(read('<link rel="stylesheet" href="//fonts.example/a.css">'))
    assert remote_loads(read('<style>@import url("https://fonts.example/a.css");</style>'))
    assert not remote_loads(read('<a href="https://paper.example"><img src="a.png"></a>'))


@pytest.mark.slow
def test_the_site(tmp_path):
    """This is one test, so that parallel workers do not each build the site."""
    command = [sys.executable, DOCS / "site" / "build.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    pages = {path: read(path.read_text("utf-8")) for path in tmp_path.rglob("*.html")}
    assert_needs_no_network(tmp_path, pages)
    assert_links_lead_somewhere(pages)
    assert_the_manual_is_in_the_sidebar(pages[tmp_path / "index.html"])
    assert_each_option_is_listed(tmp_path / "docs/reference/commands", pages)
    assert_each_name_is_listed(tmp_path / "docs/reference/python", pages)
    assert "<math " in (tmp_path / "docs/long-run.html").read_text("utf-8")
    assert "$" not in pages[tmp_path / "docs/long-run.html"].text
    assert "whittl" in (tmp_path / "searchindex.js").read_text("utf-8")
    assert sum("tour-" in each for each in pages[tmp_path / "examples/tour.ipynb.html"].loaded) == 2


def assert_needs_no_network(site, pages):
    for path, page in pages.items():
        assert remote_loads(page) == [], path
    for path in [*site.rglob("*.css"), *site.rglob("*.js")]:
        assert remote_in(path.read_text("utf-8")) == [], path


def assert_links_lead_somewhere(pages):
    """Each is relative and names a file, since no server is there to fill in index.html."""
    for path, page in pages.items():
        for link in map(urlsplit, {*page.links, *page.loaded}):
            if link.path and not link.scheme:
                target = (path.parent / unquote(link.path)).resolve()
                assert target.is_file(), f"{path}: {link.path}"
                assert not link.fragment or link.fragment in pages[target].anchors


def assert_the_manual_is_in_the_sidebar(front_page):
    for path in [*DOCS.rglob("*.md"), ROOT / "CHANGELOG.md"]:
        assert path.relative_to(ROOT).with_suffix(".html").as_posix() in front_page.links


def assert_each_option_is_listed(folder, pages):
    for program, group in {"mdpbuild": build_commands, "mdpvalidate": validate_commands}.items():
        for name, command in group.commands.items():
            listed = re.findall(r"--[a-z-]+", pages[folder / f"{program}-{name}.html"].text)
            flags = {flag for each in command.params for flag in each.opts + each.secondary_opts}
            assert {flag for flag in flags if flag.startswith("--")} <= set(listed), name


def assert_each_name_is_listed(folder, pages):
    for module in (mdpbuild, mdpvalidate, testing):
        for name in module.__all__:
            full_name = f"{module.__name__}.{name}"
            path = folder / f"{full_name}.html"
            assert path in pages, f"add {full_name} to docs/site/api_pages.py"
            assert full_name in pages[path].anchors
            first_words = re.match(r"[\w ]*", inspect.getdoc(getattr(module, name)))[0]
            assert first_words in pages[path].text
            # Sphinx takes what precedes a colon in a property's summary for its type.
            assert "Type:" not in pages[path].text, full_name
