"""Saving a recipe as a JSON file, and loading one from that or from a result file."""

import json
import os
from collections import Counter
from pathlib import Path
from typing import Any

from napari_tv.io import files
from napari_tv.io.atomic import write_whole
from napari_tv.io.recipes import decode, encode, recipe_of
from napari_tv.pipeline.recipe import Recipe

_LONGEST_MESSAGE = 1000
_LARGEST = 256e6
"""Bytes. Chosen: room for a PSF of ten million entries."""


def save_recipe(path: str | os.PathLike[str], source: Any) -> None:
    """Write a recipe to a JSON file, so that a run can be repeated or applied to other images.

    Parameters
    ----------
    path : str or path-like
        A ``.json`` file of that name is replaced, in one step. Any other existing file is left
        alone, and gives a FileExistsError.
    source : Result, Recipe, Model or napari.layers.Image
        What to take the recipe from. That of a result or a result layer has all automatic values
        filled in.

    Examples
    --------
    >>> import napari_tv as tv
    >>> tv.save_recipe("recipe.json", tv.ROF(weight=12))
    >>> tv.load_recipe("recipe.json").model.weight
    12.0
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
        raise ValueError(f"The key {Counter(keys).most_common(1)[0][0]!r:.60} appears twice.")
    return entries


def _document(path: Path) -> Any:
    if files.suffix(path):
        if (document := files.read_image(path, 0).note.get("recipe")) is None:
            raise ValueError("This image holds no recipe: napari-tv did not restore it.")
        return document
    if path.stat().st_size > _LARGEST:
        raise ValueError("This file is far too large to be a recipe.")
    try:  # From bytes, json tells UTF-8, UTF-16 and UTF-32 apart, with or without a mark.
        return json.loads(path.read_bytes(), object_pairs_hook=_once)
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"This is not valid JSON: {error}.") from None


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe from a JSON file, or from an image file that napari-tv has written.

    Parameters
    ----------
    path : str or path-like
        The file. Recipes of earlier versions of napari-tv are read too.

    Returns
    -------
    Recipe
        A mapping of the arguments of ``restore``: use it as ``restore(image, **recipe)``.

    Raises
    ------
    TypeError, ValueError
        If the file holds no valid recipe. The message names the file and the entry.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> image = np.random.default_rng(0).normal(100, 10, (32, 48))
    >>> first = tv.restore(image, tv.ROF())
    >>> tv.save_recipe("recipe.json", first)
    >>> again = tv.restore(image, **tv.load_recipe("recipe.json"))
    >>> np.array_equal(again.image, first.image)
    True
    """
    try:
        return decode(_document(Path(path)))
    except (OverflowError, RecursionError):
        raise ValueError(
            f"{path}: A number in it is too large, or a list nested too deeply."
        ) from None
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            str(error) if str(path) in str(error) else f"{path}: {error}"[:_LONGEST_MESSAGE]
        ) from None
