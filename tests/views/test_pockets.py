"""Pictures of a pocket away from Γ."""

import numpy as np
from matplotlib.figure import Figure

from holstein_hpc import Holstein, plot, theory
from holstein_hpc.views.plots.momenta import label_vectors


def test_a_line_through_a_corner_has_round_ticks():
    model, axis = Holstein(lattice="square", omega0=1.0, g=0.1).hamiltonian, Figure().add_subplot().xaxis
    label_vectors(axis, model, np.pi * np.c_[np.linspace(0.79, 1.21, 101), np.ones(101)], range(101))
    values = [float(label.get_text()) for label in axis.get_ticklabels()]
    assert 2 < len(values) < 8 and np.allclose(values, 0.79 + 0.0042 * axis.get_ticklocs())
    assert axis.get_label_text() == "$k_x$ / π,  at $k_y$/π = 1"


def test_a_large_hartree_shift_does_not_flatten_the_self_energy():
    model = Holstein(omega0=1.0, g=0.4, coupling="forward", coupling_length=30, spinful=True)
    result = theory.solve(model, density=1.8, broadening=0.2, tolerance=0.1, k=[0.9, 1.0])
    low, high = plot(result, kind="self-energy").axes[0].get_ylim()
    assert high - low < 0.2 * abs(result.hartree)
