"""All that concerns a napari viewer and needs no Qt. `state` is what the widgets show."""
