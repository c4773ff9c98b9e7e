"""Many files with one recipe: finding them, naming their outputs, and going on past a bad one."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_tv.core import threads
from napari_tv.io import files, identity, jobs
from napari_tv.io.formats import pictures, plugins
from napari_tv.io.image import StoredImage
from napari_tv.pipeline.recipe import Recipe
from napari_tv.psf.choice import Psf

ALL = "all"
_LOSSY = (".jpg", ".jpeg", ".npy")
"""They could be written, but not with all that a result holds."""


class Skipped(NamedTuple):
    path: Path
    reason: str
    is_failure: bool = False


class Entry(NamedTuple):
    source: Path
    members: list[Path]
    target: Path


class Plan(NamedTuple):
    """``is_single`` if the output was named as a file."""

    entries: list[Entry]
    skipped: list[Skipped]
    is_single: bool


def reason_of(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _walk(folder: Path, output: Path) -> Iterator[Path | Skipped]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        yield Skipped(folder, f"it cannot be read ({error.strerror})", is_failure=True)
        return
    for path in paths:
        if identity.is_same(path, output):
            continue
        if path.name.startswith("."):
            if files.suffix(path):
                yield Skipped(path, "it is hidden")
        elif files.is_store(path) or (files.suffix(path) and not files.is_folder(path)):
            yield path
        elif os.path.islink(path):  # noqa: PTH114
            yield Skipped(path, "links to folders are not followed")
        elif files.is_folder(path):
            yield from _walk(path, output)
        elif plugins.is_claimed(path):
            yield path
        else:
            yield Skipped(path, plugins.advice(path) or "it is not of a known format")


def _one_of_each_set(sources: Sequence[Path], skipped: list[Skipped]) -> dict[Path, list[Path]]:
    """The images, each with its files. A set goes by its leading file, if that is a source."""
    found: dict[Path, list[Path]] = {}
    leaders: dict[Path, Path] = {}
    given = set(sources)
    for source in sources:
        if source not in leaders:
            members = files.members(source)
            leader = members[0] if members and members[0] in given else source
            found[leader] = members
            leaders |= dict.fromkeys([source, *members], leader)
        if leaders[source] != source:
            skipped.append(Skipped(source, f"it is restored as a part of {leaders[source].name}"))
    return found


def _target(place: Path, source: Path, suffix: str | None, keep_old: bool) -> Path:
    old = files.suffix(source)
    own = ".zarr" if not old and files.is_store(source) else old
    is_movie = own == ".png" and not suffix and pictures.is_animated_png(source)
    if not own or own in _LOSSY or files.FORMATS[own].write is None or is_movie:
        own = ".ome.tif" if own.endswith(".ome") else ".tif"
    new = suffix or own
    if new == old:
        return place
    return place.with_name(
        (place.name if keep_old else place.name[: len(place.name) - len(old)]) + new
    )


def plan(
    inputs: Sequence[Path], output: Path, suffix: str | None = None, stack: bool = False
) -> Plan:
    """Each image, and its place under the folder ``output``. Subfolders are mirrored; or with
    ``stack``, each input folder is one image.

    Without a ``suffix`` an image keeps its format, or becomes a TIFF if that cannot hold a result.
    Where two would share a name, both keep their old suffix before the new one.
    """
    folders = [] if stack else [given for given in inputs if files.is_folder(given)]
    if len(inputs) == 1 and not folders:
        if files.suffix(output) or (output.suffix and not output.is_dir()):
            return Plan([Entry(inputs[0], files.members(inputs[0]), output)], [], is_single=True)
    elif files.suffix(output):
        raise ValueError(f"For several inputs the output must be a folder, not the file {output}.")
    if os.path.lexists(output) and not files.is_folder(output):
        raise NotADirectoryError(f"The output {output} must be a folder.")
    places, skipped = {}, []
    for given in inputs:
        if given not in folders:
            places[given] = output / given.absolute().name
            continue
        inside = list(_walk(given, output))
        skipped += [entry for entry in inside if isinstance(entry, Skipped)]
        places |= {p: output / p.relative_to(given) for p in inside if isinstance(p, Path)}
        if not any(isinstance(entry, Path) for entry in inside):
            skipped.append(Skipped(given, "there are no images in it", is_failure=True))
    images = _one_of_each_set(list(places), skipped)
    plain = {
        source: str(_target(places[source], source, suffix, False)).lower() for source in images
    }
    counts = Counter(plain.values())
    entries = [
        Entry(source, members, _target(places[source], source, suffix, counts[plain[source]] > 1))
        for source, members in images.items()
    ]
    return Plan(entries, skipped, is_single=False)


class Listener:
    """Hears how a batch goes."""

    def written(self, text: str) -> None:
        """An output is there."""

    def remark(self, text: str) -> None:
        """Something that the user should know."""

    def failure(self, text: str) -> None:
        self.remark(text)

    def progress(
        self, source: Path, index: int, count: int
    ) -> AbstractContextManager[Callable[[float], None]]:
        """While image ``index`` is restored: a function that hears its share that is done."""
        return nullcontext(lambda share: None)


@dataclass
class Batch:
    """``axes`` and ``spacing`` replace both the recipe's and the file's. ``series`` is a number, or
    ``ALL``. ``protected`` are further files that no output may replace. ``psf_for`` gives each
    image a PSF of its own, and reports its progress. After ``run``, ``failed`` names each file or
    series that failed."""

    recipe: Recipe
    listener: Listener = field(default_factory=Listener)
    axes: str | None = None
    spacing: Sequence[float] | None = None
    series: int | str = files.FIRST
    dtype: Any = None
    empty: Any = None
    overwrite: bool = False
    client: Any = None
    protected: Sequence[Path] = ()
    psf_for: Callable[[StoredImage, Callable[[float], None]], Psf] | None = None
    failed: list[str] = field(default_factory=list, init=False)

    def _fitted(self, source: Path, image: StoredImage) -> tuple[StoredImage, Recipe]:
        recipe = image.adapted(self.recipe)
        if self.axes:
            spacing = recipe.spacing if self.axes.upper() == recipe.axes else None
            recipe = replace(recipe, axes=self.axes, spacing=spacing)
        elif (recipe.axes or image.axes) != image.axes:
            self.listener.remark(
                f"{source}: using the recipe's axes {recipe.axes}, not the file's {image.axes}"
            )
        elif image.guessed and not recipe.axes:
            self.listener.remark(
                f"{source}: its axes are not named, and are taken for {image.axes} (--axes)"
            )
        if self.spacing:
            image, recipe = (
                image.relabelled(recipe.axes, self.spacing),
                replace(recipe, spacing=self.spacing),
            )
        return image, recipe

    def _targets(self, entry: Entry, count: int) -> list[tuple[int, Path]]:
        """With all series of a file that has several, each output's name gets its number."""
        if not isinstance(self.series, str):
            return [(self.series, entry.target)]
        if count == 1:
            return [(0, entry.target)]
        name, ending = entry.target.name, len(files.suffix(entry.target))
        stem, digits = name[: len(name) - ending], len(str(count - 1))
        return [
            (number, entry.target.with_name(f"{stem}_s{number:0{digits}}{name[len(stem) :]}"))
            for number in range(count)
        ]

    def _restore_image(
        self, plan: Plan, index: int, image: StoredImage, target: Path, digest: str | None
    ) -> None:
        """``digest`` identifies the input, if an output that is finished already may be kept."""
        source = plan.entries[index].source
        image, recipe = self._fitted(source, image)
        if self.psf_for:
            with self.listener.progress(source, index, len(plan.entries)) as progress:
                psf = self.psf_for(image.relabelled(recipe.axes, recipe.spacing), progress)
            recipe = replace(recipe, psf=psf)
        job = jobs.Job(image, target, recipe, self.dtype, self.empty, digest or "")
        if digest and job.is_done():
            self.listener.written(f"{target} was finished already")
            return
        with self.listener.progress(source, index, len(plan.entries)) as progress:
            report = job.run(self.overwrite, self.client, progress)
        self.listener.written(f"Wrote {target}")
        for remark in report.remarks():
            self.listener.remark(f"{target}: {remark}")

    def _restore_file(
        self, plan: Plan, index: int, inputs: identity.Inputs, outputs: identity.Outputs
    ) -> None:
        entry = plan.entries[index]
        if self.series != ALL:
            inputs.check(entry.target)
        with files.ImageFile(entry.source) as file:
            resumable = not plan.is_single or self.series == ALL
            content = identity.digest(entry.members) if resumable else None
            targets = self._targets(entry, len(file.names))
            for number, target in targets:
                with self._going_on(entry.source, number if len(targets) > 1 else None):
                    inputs.check(target)
                    outputs.claim(target, entry.source)
                    digest = content and f"{content} {int(number)}"
                    self._restore_image(plan, index, file.read(number), target, digest)

    @contextmanager
    def _going_on(self, source: Path, series: int | None = None) -> Iterator[None]:
        """One bad file or series is named, and does not stop the rest."""
        try:
            yield
        except threads.Cancelled:
            raise
        except Exception as error:
            name = str(source) if series is None else f"{source} series {series}"
            self.failed.append(name)
            reason = reason_of(error)
            self.listener.failure(reason if name in reason else f"{name}: {reason}")

    def run(self, plan: Plan) -> int:
        """Returns how many inputs failed, wholly or in part."""
        for path, reason, is_failure in plan.skipped:
            tell = self.listener.failure if is_failure else self.listener.remark
            tell(f"Skipped {path}: {reason}.")
        inputs = identity.Inputs(
            [*(m for entry in plan.entries for m in entry.members), *self.protected]
        )
        self.failed = [str(skipped.path) for skipped in plan.skipped if skipped.is_failure]
        failures, outputs = len(self.failed), identity.Outputs()
        for index, entry in enumerate(plan.entries):
            before = len(self.failed)
            with self._going_on(entry.source):
                self._restore_file(plan, index, inputs, outputs)
            failures += len(self.failed) > before
        return failures
