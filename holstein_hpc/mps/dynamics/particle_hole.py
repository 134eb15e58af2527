"""At half filling, the removal of an electron can follow from its addition, which halves the work.

With the signs s of two sublattices, c_x → s_x c†_x̄ keeps H − μN. Here x̄ is x itself, or its mirror image, which a
density wave needs. If that keeps the ground state too,

    G⁻(x,o,t) = s_x s_o e^{2iμt} G⁺(x̄,ō,t).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.records import Array
from ..chain import Chain
from ..ground import mean_field
from ..tensors.state import State
from .correlations import Correlator, Series, at_equal_times


class Image(NamedTuple):
    """It turns the correlations of an addition into those of the removal."""

    origins: list[int]  # the index of each ō among the origins
    sites: NDArray[np.int64]  # x̄
    signs: Array  # [origin, x]
    mu: float

    def of(self, added: Series | Array, time: Array) -> Series:
        return self.signs[..., None] * added[self.origins][:, self.sites] * np.exp(2j * self.mu * time)


def image_of(chain: Chain, ground: State, addition: Correlator, removal: Correlator, allowed: float) -> Image | None:
    """Return a symmetry under which no n(k) of that ground state changes by more than `allowed`, or None."""
    signs, origins = chain.particle_hole_signs, addition.origins
    added, removed = (at_equal_times(ground, correlator, lambda: None)[..., None] for correlator in (addition, removal))
    mu = chain.site_energy + chain.model.hubbard_u * chain.model.spinful / 2
    for sites in (np.arange(len(signs)), *mean_field.mirrors(chain)):
        if set(sites[origins]) == set(origins):
            image = Image(list(map(origins.index, sites[origins])), sites, np.outer(signs[origins], signs), mu)
            if np.abs(image.of(added, np.zeros(1)) - removed).sum(axis=1).max() <= allowed:
                return image
    return None
