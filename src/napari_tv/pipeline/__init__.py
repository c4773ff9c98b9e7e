"""From an array and its settings to a result: axes, validation, noise, stopping, tiling."""
