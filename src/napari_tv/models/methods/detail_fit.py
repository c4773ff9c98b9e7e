"""A data term that relies on a wide PSF's haze less than on its focus.

The haze of a real microscope differs from the computed one. A fit that counts it fully explains the
difference by false light, above all in the first and last planes. So most of the misfit of local
means is taken off the energy. By Jensen's inequality, what remains is still least where the
prediction equals the data.
"""

from copy import copy

import numpy as np

from napari_tv.core import haze
from napari_tv.core.arrays import Array
from napari_tv.core.knots import Knots
from napari_tv.models.methods.terms import Fit

_DISCOUNT = 0.9
"""Chosen: on a real stack of a nucleus, the end planes and the background then stay dim."""


class DetailFit:
    """fit(prediction, data) − 0.9 · fit(their local means), for a jointly convex ``fit``."""

    def __init__(self, fit: Fit, psf: Array) -> None:
        self._fit, self._valid = fit, fit.valid
        pitch = haze.haze_pixel(psf)
        self._knots = Knots.regular(fit.data.shape[2:], pitch)
        self._fine_stiffness = haze.fine_stiffness(psf, pitch)
        counts = self._sums(np.ones_like(fit.data[:1]))[0]
        self._shares = np.divide(1, counts, out=np.zeros_like(counts), where=counts > 0)
        self._coarse = copy(fit)
        self._coarse.data, self._coarse.valid = self._means(fit.data), _DISCOUNT * counts

    def _seen(self, image: Array) -> Array:
        return image if self._valid is None else image * self._valid

    def _sums(self, image: Array) -> Array:
        return self._knots.sums(self._seen(image))

    def _means(self, image: Array) -> Array:
        return self._sums(image) * self._shares

    def energy(self, prediction: Array) -> float:
        return self._fit.energy(prediction) - self._coarse.energy(self._means(prediction))

    def slope(self, prediction: Array) -> Array:
        coarse = self._coarse.slope(self._means(prediction)) * self._shares
        return self._seen(self._knots.add_interpolated(self._fit.slope(prediction), -coarse))

    def stiffness(self, prediction: Array, change: Array) -> Array:
        """As ``Fit.stiffness``. The coarse part of an even change is discounted, but its fine part
        is not, nor is that of the changes that it stands for."""
        fine = np.abs(self._knots.add_interpolated(change.copy(), -self._means(change)))
        even = 1 - _DISCOUNT + _DISCOUNT * self._fine_stiffness
        return self._fit.stiffness(prediction, np.minimum(even * change + fine, change))
