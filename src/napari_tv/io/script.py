"""A recipe as a Python script."""

from pathlib import Path

from napari_tv.pipeline.recipe import Recipe


def as_python(recipe: Recipe, layer_name: str, path: Path | None = None) -> str:
    """A script that repeats a run: on the file if one is given, else in napari's console.

    Names appear only as string literals, whatever they contain.
    """
    model = recipe.model
    given = {k: v for k, v in model.values().items() if v != getattr(type(model), k)}
    values = ", ".join(f"{k}={v!r}".replace("Noise(", "tv.Noise(") for k, v in given.items())
    arguments = [f"tv.{type(model).__name__}({values})"]
    arguments += [f"{key}={recipe[key]!r}" for key in recipe if key not in ("model", "psf")]
    lines = ["import napari_tv as tv", ""]
    if recipe.psf is not None:
        lines.append(f"psf = {recipe.psf.tolist()!r}")
        arguments.append("psf=psf")
    if path is None:
        lines += [f"source = viewer.layers[{str(layer_name)!r}]", "layer = tv.apply("]
        arguments = ["viewer", "source", *arguments]
    else:
        lines += [f"image = tv.read_image({str(path)!r}).data", "result = tv.restore("]
        arguments = ["image", *arguments]
    return "\n".join([*lines, *(f"    {argument}," for argument in arguments), ")", ""])
