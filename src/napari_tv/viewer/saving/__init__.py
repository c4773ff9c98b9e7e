"""Saving layers. The manifest names the two writers here."""

from napari_tv.viewer.saving.writers import write_folder, write_images

__all__ = ["write_folder", "write_images"]
