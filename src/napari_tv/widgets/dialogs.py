"""Asking for a file."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget


def ask_path(parent: QWidget, suffix: str) -> Path | None:
    """Where to save. The dialog asks before it replaces a file, but only under the name typed."""
    name, _ = QFileDialog.getSaveFileName(parent, "Save", f"napari-tv{suffix}", f"*{suffix}")
    if not name or Path(name).suffix.lower() == suffix:
        return Path(name) if name else None
    if (path := Path(name + suffix)).exists():
        raise FileExistsError(f"{path} exists. To replace it, choose it by its full name.")
    return path
