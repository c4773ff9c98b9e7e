"""Describes the public interface as JSON: `python tests/released/interface.py > FILE`.

Each `interface-COMMIT.json` beside this file is its output on a released commit.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import yaml

import napari_tv as tv
from napari_tv.cli.options import restore_parser
from napari_tv.io.image import StoredImage
from napari_tv.io.jobs import Report


def described(default):
    return "a function" if inspect.isfunction(default) else repr(default)


def parameters(function):
    """Name, kind and the default's repr, in order. A required parameter's default is None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else described(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for prefix, module in (("", tv), ("psf.", tv.psf), ("metrics.", tv.metrics)):
        for name in module.__all__:
            thing = getattr(module, name)
            found[prefix + name] = parameters(thing) if callable(thing) else []
    return found


def members():
    """The fields, methods and properties of the records that users hold."""
    found = {}
    for kind in (tv.Noise, tv.Result, tv.History, tv.Recipe, tv.Optics, StoredImage, Report):
        names = {field.name for field in dataclasses.fields(kind)} | set(vars(kind))
        found[kind.__name__] = sorted(name for name in names if not name.startswith("_"))
    return found


def flags():
    return {
        flag: {"nargs": action.nargs, "choices": list(action.choices or ())}
        for action in restore_parser()._actions
        for flag in action.option_strings
    }


def manifest():
    text = Path(tv.__file__).with_name("napari.yaml").read_text("utf-8")
    contributions = yaml.safe_load(text)["contributions"]
    readers = contributions["readers"]
    return {
        "commands": {c["id"]: c["python_name"] for c in contributions["commands"]},
        "widgets": {w["display_name"]: w["command"] for w in contributions["widgets"]},
        "samples": {s["key"]: s["command"] for s in contributions["sample_data"]},
        "readers": {p: r["command"] for r in readers for p in r["filename_patterns"]},
    }


if __name__ == "__main__":
    sections = [
        f'"{part.__name__}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part().items())
        + "\n}"
        for part in (signatures, members, flags, manifest)
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
