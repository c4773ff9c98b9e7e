"""A recipe as a Python script. Names appear only as string literals, whatever they contain."""

from collections.abc import Sequence
from typing import NamedTuple

from napari_tv.pipeline.recipe import Recipe
from napari_tv.psf.choice import Psf
from napari_tv.psf.microscope import Optics


class FilePart(NamedTuple):
    """Where in a file a layer's data lie: at ``channel``, an axis and an index, then transposed to
    ``order`` and reshaped to ``shape``. With a ``reader``, only that napari plugin gives them."""

    path: str
    series: int | None = None
    channel: Sequence[int] = ()
    order: Sequence[int] = ()
    shape: Sequence[int] = ()
    reader: str | None = None

    def as_python(self) -> list[str]:
        """Statements that put the data into ``image``."""
        if self.reader:
            return [
                "from napari.components import ViewerModel",
                f"image = ViewerModel().open({self.path!r}, plugin={self.reader!r})[0].data",
            ]
        series = "" if self.series is None else f", series={self.series}"
        index = ":, " * self.channel[0] + str(self.channel[1]) if self.channel else "..."
        data = f"tv.read_image({self.path!r}{series}).data[{index}]"
        if self.order:
            data += f".transpose{tuple(self.order)}"
        if self.shape:
            data += f".reshape{tuple(self.shape)}"
        return [f"image = {data.removesuffix('[...]')}"]


def _psf_as_python(psf: Psf) -> str:
    if isinstance(psf, Optics):
        given = {k: v for k, v in psf.values().items() if v != getattr(Optics, k, None)}
        return f"tv.Optics({', '.join(f'{k}={v!r}' for k, v in given.items())})"
    if isinstance(psf, tuple):
        return f"tv.psf.PerChannel([{', '.join(map(_psf_as_python, psf))}])"
    return repr(None if psf is None else psf.tolist())


def as_python(recipe: Recipe, layer_name: str, part: FilePart | None = None, tag: str = "") -> str:
    """A script that repeats a run: on the file if one is given, else in napari's console.
    ``tag`` ends the name of its result."""
    model = recipe.model
    given = {k: v for k, v in model.values().items() if v != getattr(type(model), k)}
    values = ", ".join(f"{k}={v!r}".replace("Noise(", "tv.Noise(") for k, v in given.items())
    arguments = [f"tv.{type(model).__name__}({values})"]
    arguments += [f"{key}={recipe[key]!r}" for key in recipe if key not in ("model", "psf")]
    lines = ["import napari_tv as tv", ""]
    if recipe.psf is not None:
        lines.append(f"psf = {_psf_as_python(recipe.psf)}")
        arguments.append("psf=psf")
    if part is None:
        lines += [f"source = viewer.layers[{str(layer_name)!r}]", f"layer{tag} = tv.apply("]
        arguments = ["viewer", "source", *arguments]
    else:
        lines += [*part.as_python(), f"result{tag} = tv.restore("]
        arguments = ["image", *arguments]
    return "\n".join([*lines, *(f"    {argument}," for argument in arguments), ")", ""])
