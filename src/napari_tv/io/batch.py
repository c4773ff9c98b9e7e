"""Pairing the inputs of a command with their outputs."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from napari_tv.io import files


def is_folder(path: Path) -> bool:
    return path.is_dir() and not files.is_store(path)


def _images_in(folder: Path, output: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.resolve() == output.resolve():
            continue
        if files.suffix(path) or files.is_store(path):
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _images_in(path, output)


def is_single(inputs: Sequence[Path], output: Path) -> bool:
    """Whether the output names a file, and not a folder of them."""
    if files.suffix(output) and (len(inputs) > 1 or is_folder(inputs[0])):
        raise ValueError(f"For several inputs the output must be a folder, not the file {output}.")
    one_file = len(inputs) == 1 and not is_folder(inputs[0])
    return one_file and bool(files.suffix(output) or (output.suffix and not output.is_dir()))


def pairs(inputs: Sequence[Path], output: Path, suffix: str | None) -> list[tuple[Path, Path]]:
    """Each image, and its place under the folder ``output``. Subfolders are mirrored.

    Without a ``suffix`` an image keeps its format, or becomes a TIFF if that cannot hold a recipe.
    Where two would share a name, both keep their old suffix before the new one.
    """
    if os.path.lexists(output) and not is_folder(output):
        raise NotADirectoryError(f"The output {output} must be a folder.")
    found: dict[Path, Path] = {}
    for given in inputs:
        if not is_folder(given):
            found[given] = Path(given.absolute().name)
        elif inside := {path: path.relative_to(given) for path in _images_in(given, output)}:
            found |= inside
        else:
            raise FileNotFoundError(f"There are no images in {given}.")

    def named(source: Path, keep: bool) -> Path:
        name, old = found[source].name, files.suffix(source)
        own = ".zarr" if not old and source.is_dir() else old
        new = suffix or (".tif" if own in ("", ".jpg", ".jpeg", ".npy") else own)
        stem = name if keep and old != new else name[: len(name) - len(old)]
        return output / found[source].with_name(name if new == old else stem + new)

    counts = Counter(str(named(source, False)).lower() for source in found)
    return [(s, named(s, counts[str(named(s, False)).lower()] > 1)) for s in found]
