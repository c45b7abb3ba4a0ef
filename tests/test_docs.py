"""The manual's code runs, and its links lead somewhere."""

import inspect
import re

import pytest
from matplotlib import pyplot
from support import ROOT

import stochdg as sd

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    assert "sd" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def explained_things():
    """Each public name, and each public method or property of one. Only a run makes states and results."""
    for name in sd.__all__:
        thing = getattr(sd, name)
        yield name, thing, not name.endswith(("Result", "State"))
        for member in dir(thing) if inspect.isclass(thing) and not issubclass(thing, Exception) else ():
            found = inspect.getattr_static(thing, member)
            if not member.startswith("_") and (inspect.isfunction(found) or isinstance(found, property)):
                yield f"{name}.{member}", getattr(thing, member), True


def test_help_explains_every_argument_by_itself():
    missing = []
    for name, thing, is_called in explained_things():
        text = inspect.getdoc(thing) or ""
        has_signature = (
            is_called and callable(thing) and inspect.isfunction(thing.__init__ if inspect.isclass(thing) else thing)
        )
        arguments = inspect.signature(thing).parameters if has_signature else ()
        missing += [f"{name}({one})" for one in arguments if one != "self" and not re.search(rf"\b{one}", text)]
        missing += [name] * (not text or ".md" in text)
    assert missing == []


def test_the_gallery_has_every_demo():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    demos = sorted((ROOT / "demos").glob("*/*.py"))
    assert sorted(re.findall(r"\(\.\./demos/(.*?)\)", gallery)) == [f"{one.parent.name}/{one.name}" for one in demos]
    assert gallery.count("![") == len(demos)
