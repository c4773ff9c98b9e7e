"""Asking for a file."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget


def ask_path(parent: QWidget, suffix: str, stem: str = "napari-tv", *others: str) -> Path | None:
    """Ask where to save a file with this ``suffix``, or one of the ``others``.

    The dialog asks before it replaces a file, but knows only the name as it was typed. So a file
    that exists under the name with an added suffix is refused.
    """
    filters = ";;".join(f"*{each}" for each in (suffix, *others))
    name, chosen = QFileDialog.getSaveFileName(parent, "Save", stem + suffix, filters)
    if not name or name.lower().endswith((suffix, *others)):
        return Path(name) if name else None
    if (path := Path(name + (chosen.removeprefix("*") or suffix))).exists():
        raise FileExistsError(f"{path} exists. To replace it, choose it by its full name.")
    return path


def ask_folder(parent: QWidget, title: str, start: str = "") -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title, start)
    return Path(name) if name else None
