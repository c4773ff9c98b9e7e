from dataclasses import dataclass

import numpy as np

import napari_tv as tv
from napari_tv.core.differences import Group, gradient
from napari_tv.models.methods.terms import Penalty
from napari_tv.models.penalised import Penalised


def each_direction(scales):
    return tuple(Group((component,)) for component in gradient(scales)[0].components)


@dataclass(frozen=True)
class AnisotropicTV(Penalised):
    title = "Anisotropic TV"
    schedules = tv.ROF.schedules

    def penalty(self, weight):
        return Penalty(each_direction, weight)

    def copies(self, axes, blurred):
        return 22 if blurred else 13


image = np.random.default_rng(0).normal(size=(40, 50))
assert tv.restore(image, AnisotropicTV(weight=1)).converged
