"""Recipes as JSON. Loading parses data and checks it; it executes nothing."""

import warnings
from dataclasses import asdict, fields
from importlib import metadata
from typing import Any

import numpy as np

from napari_tv.models import Adaptive, by_name
from napari_tv.models.base import Model
from napari_tv.noise.model import Noise
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.psf import choice
from napari_tv.psf.microscope import Optics

FORMAT = "napari-tv recipe"
VERSION = 3
KEY = "napari_tv"
"""Under this key a result layer's metadata, and a result file, hold their recipe."""

_HEADER = ("format", "version", "package_version")


def _plain(value: Any) -> Any:
    if isinstance(value, Noise):
        value = asdict(value)
    if isinstance(value, Optics):
        value = value.values()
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
    psf = {"channels": recipe.psf} if isinstance(recipe.psf, tuple) else recipe.psf
    return _plain({**header, "model": model, **others, "psf": psf})


def _known(entries: Any, what: str, keys: Any) -> dict[str, Any]:
    if not isinstance(entries, dict):
        raise TypeError(f"{what} must be a JSON object, not {entries!r:.60}.")
    if unknown := [key for key in entries if key not in keys]:
        raise ValueError(f"{what} has the unknown key {unknown[0]!r}. It takes {', '.join(keys)}.")
    return dict(entries)


def _one_noise(entries: Any) -> Noise:
    values = _known(entries, "noise", [field.name for field in fields(Noise)])
    if isinstance(values.get("samples"), list):
        values["samples"] = list(map(_one_noise, values["samples"]))
    return Noise(values.pop("sigma", None), **values)


def _noise(entries: Any) -> Noise | list[Noise] | None:
    if entries is None:
        return None
    return list(map(_one_noise, entries)) if isinstance(entries, list) else _one_noise(entries)


def _model(entries: Any) -> Model:
    name = entries.get("name") if isinstance(entries, dict) else None
    if not isinstance(name, str):
        raise TypeError(f'model must be an object such as {{"name": "ROF"}}, not {entries!r:.60}.')
    kind = by_name(name)
    described = kind.parameters()
    values = _known(entries, f"The model {kind.__name__}", ["name", *described])
    del values["name"]
    return kind(**{k: _noise(v) if described[k].kind is Noise else v for k, v in values.items()})


def _one_psf(entries: Any) -> Any:
    if isinstance(entries, dict):
        values = _known(entries, "psf", [field.name for field in fields(Optics)])
        absent: dict[str, Any] = dict.fromkeys(("kind", "na", "wavelength", "refractive_index"))
        return Optics(**absent | values)
    try:
        return None if entries is None else np.array(entries)
    except ValueError:
        raise ValueError("psf must be nested lists of numbers, with rows of one length.") from None


def _psf(entries: Any) -> Any:
    if isinstance(entries, dict) and isinstance(entries.get("channels"), list):
        return choice.PerChannel(map(_one_psf, _known(entries, "psf", ["channels"])["channels"]))
    return _one_psf(entries)


def _from_version_1(recipe: Recipe) -> Recipe:
    """Versions 2 and 3 only added fields, whose defaults mean what their absence did."""
    if isinstance(recipe.model, Adaptive):
        warnings.warn(
            "Adaptive's method has changed since this recipe was saved, so its result will differ. "
            "To use the better noise estimate too, set its noise and pilot_weight to automatic.",
            stacklevel=2,
        )
    return recipe


def _from_version_2(recipe: Recipe) -> Recipe:
    if getattr(recipe.model, "accelerated", False):
        warnings.warn(
            "RichardsonLucy's method has changed since this recipe was saved: its momentum no "
            "longer overshoots, so its result will differ.",
            stacklevel=2,
        )
    return recipe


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
    values["psf"] = _psf(values.get("psf"))
    recipe = Recipe(**{key: value for key, value in values.items() if key not in _HEADER})
    migrations = {1: _from_version_1, 2: _from_version_2}
    return migrations[version](recipe) if version in migrations else recipe


def recipe_of(source: Any) -> Recipe:
    if isinstance(source, Result):
        return source.recipe
    if isinstance(source, Recipe | Model):
        return source if isinstance(source, Recipe) else Recipe(source)
    if KEY in getattr(source, "metadata", ()):
        return decode(source.metadata[KEY])
    raise TypeError(f"Give a Result, a Recipe, a model or a result layer, not {source!r:.80}.")
