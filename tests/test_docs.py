"""The code and the links in the manual, and the examples that the site's build does not run."""

import os
import re
import runpy
import shlex
from pathlib import Path

import pytest

import napari_tv as tv
from napari_tv.cli import main

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", TOP / "CONTRIBUTING.md", *sorted(TOP.glob("docs/*.md"))]


def shell(block):
    for program, *arguments in (shlex.split(line, comments=True) for line in block.splitlines()):
        if program == "napari-tv":
            assert main(arguments) == 0
        else:  # The set-up scripts would run these tests again. .ci/run runs them.
            assert os.access(TOP / program, os.X_OK)
            assert program in (TOP / ".ci/run").read_text()


def code_blocks(page):
    """The language and text of each fenced block, except for Sphinx's directives."""
    blocks = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    return [(language, block) for language, block in blocks if language != "{eval-rst}"]


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.name)
def test_every_code_block_runs(page, desk):
    names = {"__name__": __name__}
    for language, block in code_blocks(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "json":
            Path("block.json").write_text(block)
            assert tv.load_recipe("block.json").model
        else:
            assert language == "sh"
            shell(block)


def test_the_example_with_a_window_runs(desk, capsys):
    runpy.run_path(str(TOP / "examples/compare_solvers.py"), run_name="__main__")
    assert re.search(r"\d iterations", capsys.readouterr().out)


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in [h.lower().replace(".", "").replace(" ", "-") for h in headings]


def test_the_manual_names_the_whole_interface():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    names = [*tv.__all__, *tv.psf.__all__, *tv.metrics.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


def test_the_api_reference_lists_the_whole_interface():
    listed = re.findall(r"^   ([\w.]+)$", (TOP / "docs/api.md").read_text("utf-8"), re.M)
    public = [name for name in tv.__all__ if name not in ("psf", "metrics")]
    public += [
        f"{part}.{name}" for part in ("psf", "metrics") for name in getattr(tv, part).__all__
    ]
    assert sorted(listed) == sorted(public)
