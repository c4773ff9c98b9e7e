"""Difference operators, as tables that the stencil kernels run.

An operator maps fields ``(F, S, Z, Y, X)`` to components ``(M, S, Z, Y, X)``. Every stencil wraps
round the grid; a component is then dropped wherever it would reach a pixel that is absent, be it
beyond an open edge, in FFT padding, or missing from the data. The same table therefore serves
both boundaries, and gives the operator's Fourier symbol.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_tv.core import threads
from napari_tv.core.arrays import SPACE, Array, ImageShape, aligned
from napari_tv.core.kernels import stencils, wavefront
from napari_tv.core.kernels.stencil_rows import TERMS_AT_ONCE, Table

Shift = tuple[int, ...]
"""Along z, y and x."""

_LONGEST_REACH = 2
"""Derived: no stencil here looks farther than this many pixels."""
_STAGES_A_PASS = 16
"""Half-steps in one pass over memory. Tuned for speed."""
_UPDATES_BETWEEN_PICTURES = 1 << 29
"""Derived: about half a second, at a nanosecond an update."""
_LEAST_STRIDE = 4


class Term(NamedTuple):
    field: int
    shift: Shift
    coefficient: float


@dataclass(frozen=True)
class Component:
    terms: tuple[Term, ...]
    reach: tuple[Shift, ...]
    """The offsets of the pixels that must be present."""


@dataclass(frozen=True)
class Group:
    """Components that share one Euclidean norm, together with the colour samples."""

    components: tuple[Component, ...]
    weight: float = 1.0


Stencil = tuple[Group, ...]


def _shift(*axes: int, sign: int = 1) -> Shift:
    return tuple(sign * axes.count(axis) for axis in range(3))


def _component(*terms: Term) -> Component:
    return Component(terms, tuple(term.shift for term in terms))


def _forward(field: int, axis: int, scale: float) -> tuple[Term, Term]:
    return Term(field, _shift(axis), scale), Term(field, _shift(), -scale)


def gradient(scales: dict[int, float]) -> Stencil:
    """Forward differences along each axis in ``scales``, multiplied by its scale."""
    return (Group(tuple(_component(*_forward(0, a, s)) for a, s in scales.items())),)


def hessian(scales: dict[int, float]) -> Stencil:
    """Central second differences, and mixed forward ones times √2, since they count twice."""
    components = []
    for a, b in itertools.combinations_with_replacement(scales, 2):
        if a == b:
            pattern = {_shift(a, sign=-1): 1.0, _shift(): -2.0, _shift(a): 1.0}
        else:
            root = math.sqrt(2)
            pattern = {_shift(): root, _shift(a): -root, _shift(b): -root, _shift(a, b): root}
        scale = scales[a] * scales[b]
        components.append(_component(*(Term(0, at, c * scale) for at, c in pattern.items())))
    return (Group(tuple(components)),)


def generalised(scales: dict[int, float], ratio: float, unit: float, gain: float) -> Stencil:
    """∇u − w and 𝓔w, where w lives between the pixels as ∇u does, so that ramps cost nothing.

    The fields after u hold w / ``unit``, and 𝓔w is multiplied by ``gain`` and its weight divided
    by it. Neither changes the regulariser; they balance the solvers' steps.
    """
    field = {axis: index + 1 for index, axis in enumerate(scales)}
    first = [
        _component(*_forward(0, a, s), Term(field[a], _shift(), -unit)) for a, s in scales.items()
    ]
    second = []
    for a, b in itertools.combinations_with_replacement(scales, 2):
        pairs = {(a, b), (b, a)}
        factor = unit * gain / math.sqrt(len(pairs))
        terms = [t for i, j in sorted(pairs) for t in _forward(field[i], j, factor * scales[j])]
        second.append(Component(tuple(terms), (_shift(), _shift(a), _shift(b), _shift(a, b))))
    return Group(tuple(first)), Group(tuple(second), ratio / gain)


def with_constant(stencil: Stencil) -> Stencil:
    """Add a component that no field reaches, to hold an offset: |(∇u, δ)| = √(|∇u|² + δ²)."""
    (group,) = stencil
    return (replace(group, components=(*group.components, Component((), (_shift(),)))),)


def _table(outputs: Sequence[Sequence[Term]], dtype: DTypeLike) -> Table:
    """Each output is filled up with zero terms to whole groups, and to at least one."""
    terms: list[Term] = []
    starts = [0]
    for output in outputs:
        groups = max(math.ceil(len(output) / TERMS_AT_ONCE), 1)
        terms += output
        terms += [Term(0, _shift(), 0.0)] * (groups * TERMS_AT_ONCE - len(output))
        starts.append(len(terms))
    return Table(
        starts=np.array(starts, np.intp),
        places=np.array([(term.field, *term.shift) for term in terms], np.intp),
        coefficients=np.array([term.coefficient for term in terms], dtype),
    )


def _flags(components: Sequence[Component], present: Array, periodic: bool) -> Array:
    """Bit m of a pixel says whether component m exists there."""
    margins = [_LONGEST_REACH if n > 1 else 0 for n in present.shape]
    padded = np.pad(present, [(m, m) for m in margins], mode="wrap" if periodic else "constant")
    flags = np.zeros(present.shape, np.uint16)
    for bit, component in enumerate(components):
        exists = np.ones(present.shape, bool)
        for shift in component.reach:
            window = [
                slice(m + d, m + d + n)
                for m, d, n in zip(margins, shift, present.shape, strict=True)
            ]
            exists &= padded[tuple(window)]
        flags |= exists * np.uint16(1 << bit)
    return flags.reshape(-1)


class Operator:
    """A stencil on a grid. ``present`` is ``(Z, Y, X)`` and marks the pixels that exist."""

    def __init__(
        self, stencil: Stencil, samples: int, present: Array, periodic: bool, dtype: DTypeLike
    ) -> None:
        self.components = [c for group in stencil for c in group.components]
        self.fields = 1 + max(term.field for c in self.components for term in c.terms)
        self.shape = ImageShape(samples, *present.shape)
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.wraps = periodic and present.shape[1] > 1
        transposed = [
            [
                Term(m, tuple(-d for d in shift), coefficient)
                for m, component in enumerate(self.components)
                for source, shift, coefficient in component.terms
                if source == field
            ]
            for field in range(self.fields)
        ]
        self.forward_table = _table([c.terms for c in self.components], dtype)
        self.adjoint_table = _table(transposed, dtype)
        self.flags = _flags(self.components, present, periodic)
        self.bounds = np.cumsum([0, *(len(group.components) for group in stencil)]).astype(np.intp)
        self.weights = np.array([group.weight for group in stencil])

    def new_fields(self) -> Array:
        return aligned((self.fields, *self.shape), self.dtype, zero=True)

    def new_components(self) -> Array:
        return aligned((len(self.components), *self.shape), self.dtype, zero=True)

    def existing(self) -> Array:
        """Which components exist where, shaped to multiply them."""
        bits = np.arange(len(self.components), dtype=np.uint16).reshape(-1, 1, 1, 1, 1)
        return (self.flags.reshape(self.shape[1:]) >> bits & 1).astype(bool)

    def each_row(self, kernel: Any, *args: Any) -> None:
        """Run one of the stencil kernels over all rows, on all threads."""
        flat = [a.reshape(-1) if isinstance(a, np.ndarray) and a.ndim > 3 else a for a in args]
        samples, depth, height, width = self.shape
        strips = threads.strips(height, samples * depth * width)
        threads.run(lambda rows: kernel(*flat, self.shape, *rows), strips)

    def sweep(self, kernel: Any, steps: Array) -> None:
        """Take all rows through the half-steps ``steps``, several in each pass. The kernel is given
        those of a pass, the number of the first, and a span."""
        samples, depth, height, width = self.shape
        row_size = len(self.components) * samples * depth * width
        stages = _STAGES_A_PASS
        if self.wraps:
            stages = max(1, min(stages, height // 2))
        for first in range(0, len(steps), stages):
            part = steps[first : first + stages]
            wavefront.sweep(partial(kernel, part, first), height, row_size, len(part), self.wraps)

    def longest_stride(self) -> int:
        """The most iterations between two measurements that keep a large image's run live."""
        updates = len(self.components) * math.prod(self.shape)
        return max(_LEAST_STRIDE, _UPDATES_BETWEEN_PICTURES // updates)

    def apply(self, fields: Array) -> Array:
        out = aligned((len(self.components), *self.shape), self.dtype)
        fields = np.ascontiguousarray(fields, self.dtype)
        self.each_row(stencils.apply, fields, out, self.forward_table, self.flags)
        return out

    def adjoint(self, components: Array, out: Array | None = None) -> Array:
        """The transpose, for components that are zero wherever they do not exist.

        On other input it is the transpose of the stencil that wraps and drops nothing.
        """
        if out is None:
            out = aligned((self.fields, *self.shape), self.dtype)
        self.each_row(stencils.apply, components, out, self.adjoint_table, self.flags[:0])
        return out

    def gram(self, frequencies: Sequence[Array]) -> list[list[Array]]:
        """AᴴA of the wrapping stencil: a matrix over the fields, at frequencies (z, y, x)."""
        zero = np.zeros((1, 1, 1), np.result_type(self.dtype, np.complex64))
        gram = [[zero] * self.fields for _ in range(self.fields)]
        for component in self.components:
            symbols: dict[int, Array] = {}
            for field, shift, coefficient in component.terms:
                phases = (np.exp(1j * d * w) for d, w in zip(shift, frequencies, strict=True) if d)
                symbols[field] = symbols.get(field, zero) + math.prod(phases, start=coefficient)
            for (i, a), (j, b) in itertools.product(symbols.items(), repeat=2):
                gram[i][j] = gram[i][j] + (a.conj() * b).astype(zero.dtype)
        return gram

    def norm_squared(self) -> float:
        """An upper bound on ‖A‖². All these stencils peak at the Nyquist frequency."""
        nyquist = [np.full((1, 1, 1), np.pi)] * len(SPACE)
        matrix: Array = np.array(self.gram(nyquist)).reshape(self.fields, self.fields)
        return float(np.linalg.eigvalsh(matrix)[-1])


def magnitude(components: Array) -> Array:
    """The Euclidean norm at each pixel, over components and samples."""
    return np.sqrt(np.einsum("ms...,ms...->...", components, components))
