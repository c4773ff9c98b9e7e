"""Result and plot layers, previews and sample data. Needs napari, but no Qt."""
