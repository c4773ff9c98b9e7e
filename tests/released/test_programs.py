"""`programs/COMMIT/` holds the code of that release's manual and examples, where it differs from
the release before. It is never edited."""

import runpy
import shlex
from pathlib import Path

import pytest

import napari_tv as tv
from napari_tv.cli import main

PROGRAMS = Path(__file__).with_name("programs")


def label(path):
    return f"{path.parent.name}-{path.name}"


@pytest.mark.parametrize("program", sorted(PROGRAMS.glob("*/*.py")), ids=label)
def test_released_programs_run(program, desk):
    assert runpy.run_path(str(program), run_name="__main__")["tv"] is tv


@pytest.mark.parametrize("commands", sorted(PROGRAMS.glob("*/*.txt")), ids=label)
def test_released_commands_run(commands, desk):
    for line in commands.read_text("utf-8").splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0


@pytest.mark.parametrize("recipe", sorted(PROGRAMS.glob("*/*.json")), ids=label)
def test_the_released_manuals_recipe_loads(recipe):
    expected = tv.Recipe(tv.ROF(20), None, "ZYX", (0.3, 0.1, 0.1))
    assert tv.load_recipe(recipe) == expected
