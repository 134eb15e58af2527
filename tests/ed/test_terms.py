"""What must hold whatever the terms are: a gauge, a coupling under two names, Bethe's energy and the sum rules."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError, ed
from holstein_hpc.ed.ground.truncation import static_states
from holstein_hpc.model.open_ends import with_ends_cut
from tests.brute_force import BruteForce
from tests.models import LINE, WRITTEN_OUT, cell_of, example

angles = st.floats(-2, 2).map(lambda angle: round(angle, 3))


def assert_same_spectra(one, other):
    assert one.energy == pytest.approx(other.energy, abs=1e-9)
    np.testing.assert_allclose(one.moments.ladder, other.moments.ladder, atol=1e-12)
    for name in ("weight_minus", "a_plus", "a_minus"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e-6)
    np.testing.assert_allclose(one.conductivity.sigma, other.conductivity.sigma, atol=1e-6)
    np.testing.assert_allclose(one.response.charge, other.response.charge, atol=1e-6)


@pytest.mark.long
@given(
    st.sampled_from(list(WRITTEN_OUT)), st.integers(3, 5), st.floats(0.1, 0.5), st.sampled_from(["periodic", "open"])
)
def test_a_named_coupling_written_out_gives_the_same(name, sites, g, boundary):
    named, written = (Holstein(sites, 1.3, g=g, boundary=boundary, **keys) for keys in WRITTEN_OUT[name])
    options = {"moments": 16, "conductivity": True, "response": True}
    assert_same_spectra(*(ed.solve(model, 1, 2, **options) for model in (named, written)))


@pytest.mark.long
@given(angles, angles, st.sampled_from(["site", "bond"]))
def test_a_change_of_gauge_changes_nothing(flux, turn, coupling):
    """Orbital 1 gains the phase `turn`."""

    def solved(angle):
        bonds = (0, 1, [0], 1.0, angle), (1, 0, [1], 0.7, -angle), (0, 0, [1], 0.4, flux)
        model = Holstein(3, 1.2, g=0.3, coupling=coupling, hubbard_v=0.5, cell=cell_of(LINE, [[0.0], [0.5]], *bonds))
        return ed.solve(model, 2, 1, moments=12, conductivity=True, response=True)

    assert_same_spectra(solved(0.0), solved(turn))


@given(angles)
def test_the_same_phase_on_every_bond_is_a_twist(phase):
    with_phase = Holstein(4, 1.0, g=0.5, cell=cell_of(LINE, [[0.0]], (0, 0, [1], 1.0, phase / 4)))
    one, other = (ed.solve(model, 2, 3, moments=0) for model in (with_phase, Holstein(4, 1.0, g=0.5, twist=phase)))
    np.testing.assert_allclose(np.sort(one.energy_by_momentum), np.sort(other.energy_by_momentum), atol=1e-9)


def bethe_energy(sites, electrons, v):
    """Of an odd number on a ring, for |V| < 2t: N k_j = 2π I_j − Σ_l θ(k_j, k_l), with Δ = −V/2t."""
    numbers = np.arange(electrons) - (electrons - 1) / 2
    k = 2 * np.pi * numbers / sites
    for delta in -v / 2 * np.minimum(np.arange(1500) / 500, 1):
        half_sum, half_difference = np.add.outer(k, k) / 2, np.subtract.outer(k, k) / 2
        theta = 2 * np.arctan2(delta * np.sin(half_difference), np.cos(half_sum) - delta * np.cos(half_difference))
        k += 0.2 * ((2 * np.pi * numbers - theta.sum(axis=1)) / sites - k)
    return -2 * np.cos(k).sum()


@given(st.integers(6, 12), st.sampled_from([3, 5]), st.floats(-1.2, 1.9))
def test_the_ring_with_v_has_bethes_energy(sites, electrons, v):
    sites = max(sites, 2 * electrons)
    result = ed.solve(Holstein(sites, 1.0, g=0.0, hubbard_v=v), electrons, 0, moments=0)
    assert result.energy == pytest.approx(bethe_energy(sites, electrons, v), abs=1e-9)


@pytest.mark.parametrize("name", ["V", "V on a narrow supercell", "V on the honeycomb", "mixed", "chiral bonds"])
def test_the_sum_rules_are_the_moments_of_the_spectra(name):
    """The brute force gives the means that the rules need. The phonons are fast, so that the cutoff does not matter."""
    model = example(name, omega0=30.0, g=0.01)
    brute, result = BruteForce(model, 3), ed.solve(model, 2, 3, moments=8, response=True, conductivity=True)
    ground, cells = np.flatnonzero(brute.levels(2)[0] < result.energy + 1e-8), model.hamiltonian.supercell.cells

    def mean(elements):
        return elements[ground, ground].real.mean()

    pairs = [
        brute.plane_wave_creator(k, 1, orbital=a)
        for k in model.hamiltonian.momenta()
        for a in range(model.hamiltonian.orbitals)
    ]
    occupation = np.reshape([mean(one @ one.conj().T) for one in pairs], (cells, -1))
    orders, energies = brute.bond_means(2, ground)
    stored = result.moments
    first = stored.centre_plus * stored.plus[:, 0] + stored.centre_minus * stored.minus[:, 0]
    first += stored.half_width * (stored.plus + stored.minus)[:, 1]
    first += stored.ladder @ stored.rungs * (stored.plus - stored.minus)[:, 0]
    np.testing.assert_allclose(
        first, model.hamiltonian.first_moment(occupation.mean(axis=0), 0, orders, occupation), atol=1e-6
    )
    charge = result.response.moments[0]
    f_sum = result.response.centre * charge[:, 0] + result.response.half_width * charge[:, 1]
    if model.hamiltonian.unit_cell.is_real:  # else S(q) and S(−q) share it
        np.testing.assert_allclose(f_sum, model.hamiltonian.charge_sum(energies), atol=1e-6)
    assert result.conductivity.sum_rule == pytest.approx(model.hamiltonian.optical_sum(energies), abs=1e-7)


@pytest.mark.parametrize(
    "name", ["V", "V on a narrow supercell", "open", "mixed", "acoustic", "jahn-teller", "flux ladder"]
)
def test_the_frozen_lattice_lies_just_above_the_ground_state(name):
    model = example(name, g=0.15)
    lowest = min(state.energy for state in static_states(with_ends_cut(model.hamiltonian), (2,)))
    assert 0 < lowest - ed.solve(model, 2, 4, moments=0).energy < 0.5


def test_a_wide_v_keeps_the_accuracy():
    model = Holstein(6, 1.0, g=0.4, hubbard_v=200.0)
    result = ed.solve(model, 3, 3, moments=0)
    assert abs(result.energy - BruteForce(model, 3).levels(3)[0][0]) < result.solver_error + 1e-12 < 1e-7


def test_open_ends_leave_no_drude_weight_and_no_momentum():
    result = ed.solve(Holstein(5, 1.0, g=0.3, boundary="open"), 2, 7, conductivity=True, moments=64)
    assert result.conductivity.drude_weight == pytest.approx(0, abs=1e-5)
    assert (len(result.energy_by_momentum), len(result.k)) == (1, 5)
    with pytest.raises(InputError, match="open vector has no twist"):
        ed.solve(Holstein(5, 1.0, g=0.3, boundary="open"), 2, 2, twists=4)


def test_twists_along_a_cylinder_and_without_time_reversal():
    for name, twists, direction in (("cylinder", [1, 4], [0, 1]), ("flux ladder", 4, [1])):
        result = ed.solve(example(name, twist=None), 1, 1, twists=twists, moments=8)
        turned = (example(name, twist=[turn * part for part in direction]) for turn in (0, 0.5, 1, 1.5))
        np.testing.assert_allclose(result.energy_by_twist, [BruteForce(one, 1).levels(1)[0][0] for one in turned])
