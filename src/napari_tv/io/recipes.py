"""Recipes as JSON. Loading parses data and checks it; it executes nothing."""

import json
import os
import uuid
from dataclasses import asdict, fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from napari_tv.core.noise import Noise
from napari_tv.models import by_name
from napari_tv.models.base import Model
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result

FORMAT = "napari-tv recipe"
VERSION = 1
KEY = "napari_tv"
"""Under this key a result layer's metadata, and a result file, hold their recipe."""

_LARGEST = 256e6
_HEADER = ("format", "version", "package_version")


def _plain(value: Any) -> Any:
    if isinstance(value, Noise):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def encode(recipe: Recipe) -> dict[str, Any]:
    """The recipe as dictionaries, lists, strings and numbers."""
    header = dict(zip(_HEADER, (FORMAT, VERSION, metadata.version("napari-tv")), strict=True))
    model = {"name": type(recipe.model).__name__, **recipe.model.values()}
    others = {key: recipe[key] for key in recipe if key not in ("model", "psf")}
    return _plain({**header, "model": model, **others, "psf": recipe.psf})


def _known(entries: Any, what: str, keys: Any) -> dict[str, Any]:
    if not isinstance(entries, dict):
        raise TypeError(f"{what} must be a JSON object, not {entries!r:.60}.")
    if unknown := [key for key in entries if key not in keys]:
        raise ValueError(f"{what} has the unknown key {unknown[0]!r}. It takes {', '.join(keys)}.")
    return dict(entries)


def _noise(entries: Any) -> Any:
    if isinstance(entries, list):
        return [_noise(entry) for entry in entries]
    if entries is None:
        return None
    values = _known(entries, "noise", [field.name for field in fields(Noise)])
    return Noise(values.pop("sigma", None), **values)


def _model(entries: Any) -> Model:
    name = entries.get("name") if isinstance(entries, dict) else None
    if not isinstance(name, str):
        raise TypeError(f'model must be an object such as {{"name": "ROF"}}, not {entries!r:.60}.')
    kind = by_name(name)
    described = kind.parameters()
    values = _known(entries, f"The model {kind.__name__}", ["name", *described])
    del values["name"]
    return kind(**{k: _noise(v) if described[k].kind is Noise else v for k, v in values.items()})


def decode(document: Any) -> Recipe:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'This is not a recipe: it lacks "format": "{FORMAT}".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise TypeError(f"version must be a whole number from 1 on, not {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"The recipe has format version {version}, which is newer than this napari-tv reads "
            f"({VERSION}). Upgrade napari-tv."
        )
    values = _known(document, "The recipe", [*_HEADER, *Recipe()])
    if not isinstance(written_by := values.get("package_version", ""), str):
        raise TypeError(f"package_version must be a string, not {written_by!r}.")
    values["model"] = _model(values.get("model"))
    try:
        values["psf"] = None if values.get("psf") is None else np.array(values["psf"])
    except ValueError:
        raise ValueError("psf must be nested lists of numbers, with rows of one length.") from None
    return Recipe(**{key: value for key, value in values.items() if key not in _HEADER})


def recipe_of(source: Any) -> Recipe:
    if isinstance(source, Result):
        return source.recipe
    if isinstance(source, Recipe | Model):
        return source if isinstance(source, Recipe) else Recipe(source)
    if KEY in getattr(source, "metadata", ()):
        return decode(source.metadata[KEY])
    raise TypeError(f"Give a Result, a Recipe, a model or a result layer, not {source!r:.80}.")


def write_whole(path: Path, content: bytes) -> None:
    """Write a small file, which appears whole or not at all."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save_recipe(path: str | os.PathLike[str], source: Any) -> None:
    """Write the recipe of a Result, a Recipe, a model or a result layer as JSON.

    A ``.json`` file of that name is replaced, in one step. Any other file is left alone.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The first argument must be a path, not {type(path).__name__}.")
    path, document = Path(path), encode(recipe_of(source))
    if path.exists() and path.suffix.lower() != ".json":
        raise FileExistsError(f"{path} exists and is not a .json file. Choose another name.")
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    write_whole(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(entries := dict(pairs)) < len(keys):
        raise ValueError(f"The key {max(keys, key=keys.count)!r} appears twice.")
    return entries


def _document(path: Path) -> Any:
    from napari_tv.io import files

    if files.suffix(path):
        if (document := files.read_image(path).note.get("recipe")) is None:
            raise ValueError("This image holds no recipe: napari-tv did not write it.")
        return document
    if path.stat().st_size > _LARGEST:
        raise ValueError("This file is far too large to be a recipe.")
    try:  # From bytes, json tells UTF-8, UTF-16 and UTF-32 apart, with or without a mark.
        return json.loads(path.read_bytes(), object_pairs_hook=_once)
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"This is not valid JSON: {error}.") from None


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe, from a JSON file or from a result file: ``restore(image, **recipe)``."""
    try:
        return decode(_document(Path(path)))
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(str(error) if str(path) in str(error) else f"{path}: {error}") from None
