"""The refinement of spectra by parts of a stage, on a model error that falls geometrically."""

import numpy as np
import pytest

from holstein_hpc import Holstein, mps
from holstein_hpc.mps import accuracy
from holstein_hpc.mps.accuracy import Accuracy, at_level
from holstein_hpc.mps.chain import Chain, opened
from holstein_hpc.mps.dynamics import spectra
from holstein_hpc.mps.dynamics.correlations import Propagator, Sizes

SCHEDULE = [Accuracy(stage, 16 << stage, 256) for stage in range(8)]


class Geometric(spectra.Refinable):
    """Its correlation is its own error."""

    cut_error = np.zeros(1)

    def distance(self, first, second):
        return np.abs(first - second)


def refined(size, fall, tolerance):
    """Return the true and the stated error, and the work."""
    component, levels, work = Geometric(None, None), [0, 1], 0
    while levels:
        for level in levels:
            sizes = Sizes(0, 0, 1e6 * 4.5**level)
            component.add(at_level(SCHEDULE, level), np.array([size * fall**level]), sizes, None)
            work += 4.5**level
        (stride,) = spectra.strides_for([component], tolerance, SCHEDULE)
        levels = [levels[-1] + stride] if stride else []
    return component.correlations[-1][0], component.truncation_error[0], work


@pytest.mark.parametrize("seed", range(5))
def test_a_slightly_lower_tolerance_costs_little_more(seed):
    """Whole stages would cost 4.5 times as much at some of these steps."""
    random = np.random.default_rng(seed)
    size, fall = random.uniform(0.05, 0.1), random.uniform(0.4, 0.55)
    tolerances = 0.03 * 0.9 ** np.arange(16)
    true, stated, work = np.transpose([refined(size, fall, tolerance) for tolerance in tolerances])
    assert (true <= 1.001 * stated).all() and (stated <= tolerances).all()
    assert (work[1:] / work[:-1]).max() < 2.7


@pytest.mark.parametrize(("numbers", "stride"), [(1e3, 1.0), (1e6, 0.75)])
def test_small_states_take_a_whole_stage_rather_than_a_part_with_its_partner(numbers, stride):
    component = Geometric(None, None)
    for stage in (0, 1):
        component.add(SCHEDULE[stage], np.array([0.55**stage]), Sizes(0, 0, numbers), None)
    assert spectra.strides_for([component], 0.71 * component.truncation_error[0], SCHEDULE) == [stride]


def test_a_part_of_a_stage_lies_between_the_whole_ones():
    every = [at_level(SCHEDULE, level) for level in np.arange(13) / 4]
    assert every[::4] == SCHEDULE[:4] and every[8].name == "2_64_256"  # as in stored checkpoints
    assert (np.diff([one.evolution_weight * len(one.trotter_fractions) ** 2 for one in every]) < 0).all()
    assert (np.diff([one.phonon_weight for one in every]) < 0).all()


def test_an_equal_time_step_is_not_believed_to_have_lost_its_error():
    coarse, fine = at_level(SCHEDULE, 1.25), at_level(SCHEDULE, 2.5)  # with three steps and four
    assert accuracy.remaining_fraction([1.0, 0.01], [SCHEDULE[0], coarse, fine]) == pytest.approx(9 / 7)


def test_a_near_miss_takes_a_part_of_a_stage(monkeypatch):
    levels, add = [], spectra.Refinable.add
    monkeypatch.setattr(
        spectra.Refinable, "add", lambda self, *found: [levels.append(found[0].level), add(self, *found)]
    )
    monkeypatch.setattr(spectra, "_OVERHEAD", 0)  # as for large states
    model = Holstein(4, 1.0, g=0.8)
    first = mps.solve(model, 0, resolution=0.6, tolerance=0.1).spectrum_error.max()
    assert mps.solve(model, 0, resolution=0.6, tolerance=first / 2).spectrum_error.max() < first / 2
    assert any(level % 1 for level in levels)


@pytest.mark.long
def test_a_long_chain_is_right_although_its_far_bonds_are_small():
    """Free electrons have G⁻(x,t) = Σ_m φ_m(x) φ_m(o) e^{iε_m t} over the occupied levels."""
    sites, electrons = 40, 13
    found = mps.solve(Holstein(sites, 1.0, g=0.0), electrons, resolution=0.3, tolerance=0.03)
    energies, levels = np.linalg.eigh(-np.eye(sites, k=1) - np.eye(sites, k=-1))
    occupied, phases = levels[:, :electrons], np.exp(1j * np.outer(energies[:electrons], found.time))
    exact = np.einsum("om,xm,mt->oxt", occupied[found.origins], occupied, phases)
    miss = np.linalg.norm(found.green_minus - exact, axis=1) * np.exp(-((0.3 * found.time) ** 2) / 2)
    assert miss.max() < found.spectrum_error.max() <= 0.03


def test_the_bond_dimension_falls_with_the_distance_and_the_time():
    chain = Chain.at_zero_temperature(opened(Holstein(64, 1.0, g=0.0).hamiltonian))
    propagator = Propagator(chain, SCHEDULE[2], 0.25, 100, resolution=0.1, focus=[32, 34])
    early, late = (propagator.limits_at(time).tolist() for time in (5, 99))
    assert early[29:38] == [96] * 9 and early[16] == pytest.approx(48, abs=1) and set(late) == {24}
