"""The norm and the first moment of A(k,ω), which the ground state fixes on its own."""

import numpy as np

from ...runtime.records import Array
from ..chain import Chain
from ..ground.dmrg import means
from ..stepping import Pause
from ..tensors.state import State
from .probes import at_equal_times
from .spectra import Channel


def _first_moment(chain: Chain, ground: State, removal: Channel, pause: Pause) -> Array:
    """Of one spin: ⟨{[c_x, H], c†_o}⟩, which is the matrix of Hartree and Fock among the mean displacements."""
    model, probe = chain.model, removal.probe
    densities, spins = (means(ground, name, chain.orbitals) for name in ("N", "Spin"))
    opposite = (densities - spins * (1 if probe.source == "Cu" else -1)) / 2
    matrix = chain.one_body(means(ground, "X", chain.oscillators) + 2 * chain.displacements)
    matrix += np.diag(model.hubbard_u * opposite + chain.hubbard_v @ densities + np.diag(chain.hubbard_v) / 2)
    rows = matrix[probe.origins] - chain.hubbard_v[probe.origins] * at_equal_times(ground, probe, pause)
    return removal.weight * np.tensordot(removal.transform.waves(probe, removal.k), rows)


def misses(chain: Chain, ground: State, channels: list[Channel], pause: Pause) -> tuple[float, float]:
    """The largest of each over k."""
    omega, a = channels[0].transform.omega, np.sum([channel.spectrum for channel in channels], axis=0)
    exact = np.sum([_first_moment(chain, ground, one, pause) for one in channels if one.probe.gain < 0], axis=0)
    step = omega[1] - omega[0]
    about_exact = (a * (omega - exact[:, None])).sum(axis=1) * step
    return float(np.abs(a.sum(axis=1) * step - 1).max()), float(np.abs(about_exact).max())
