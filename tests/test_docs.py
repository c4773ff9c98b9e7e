"""The examples, and the code and links in the manual."""

import os
import re
import runpy
import shlex
from pathlib import Path

import pytest

import napari_tv as tv
from napari_tv.cli import main

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]


def shell(block):
    for program, *arguments in (shlex.split(line, comments=True) for line in block.splitlines()):
        if program == "napari-tv":
            assert main(arguments) == 0
        else:  # The set-up scripts would run these tests again. .ci/run runs them.
            assert os.access(TOP / program, os.X_OK)
            assert program in (TOP / ".ci/run").read_text()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_every_code_block_runs(page, desk):
    names = {"__name__": __name__}
    for language, block in re.findall(
        r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M
    ):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "json":
            Path("block.json").write_text(block)
            assert tv.load_recipe("block.json").model
        else:
            assert language == "sh"
            shell(block)


@pytest.mark.parametrize("example", sorted(TOP.glob("examples/*.py")), ids=lambda path: path.name)
def test_every_example_runs(example, desk, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(r"\d (dB|iterations)", capsys.readouterr().out)


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in [h.lower().replace(" ", "-") for h in headings]


def test_the_manual_names_the_whole_interface():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    names = [*tv.__all__, *tv.psf.__all__, *tv.metrics.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []
