"""σ(ω) and the Drude weight at T = 0, against brute force, ED and exact weights; and whether their errors cover."""

import csv
import io
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from holstein_hpc import Holstein, InputError, Stopped, ed, load, mps, plot, run_job
from holstein_hpc.mps import diagnostics
from holstein_hpc.mps.dynamics import current
from holstein_hpc.mps.settings import MPSSettings
from holstein_hpc.workflow.batch_session import BatchSession
from tests.brute_force import BruteForce
from tests.mps.test_ground import open_model
from tests.support import holstein, reference, write

JOB = """
[model]
sites = 3
omega0 = 1.5
g = 0.5

[mps]
electrons = 1
resolution = 0.6
conductivity = true
"""
SHORT = {
    "peierls": ({"sites": 3, "coupling": "peierls"}, 2),
    "oblique tube": ({"lattice": "triangular", "sites": [2, 2], "boundary": ["open", "periodic"]}, 1),
}


def optical(model, electrons, **options):
    return mps.solve(model, electrons, conductivity=True, **options).conductivity


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("conductivity")
    run_job(write(folder / "job.toml", JOB), folder / "job.h5", threads=1)
    return folder / "job.h5"


@pytest.mark.long
@pytest.mark.parametrize("case", reference("chain_current"))
def test_the_current_matches_the_reference(case):
    found = optical(Holstein(**case["model"]), case["electrons"], resolution=0.55)
    exact = np.array(case["current_correlation"]["real"]) + 1j * np.array(case["current_correlation"]["imag"])
    samples = np.searchsorted(found.time, np.array(case["time"]) - 1e-9)
    np.testing.assert_allclose(found.current_correlation[samples], exact, atol=0.015 * exact[0].real)


@pytest.mark.long
@pytest.mark.parametrize("name", SHORT)
def test_a_short_chain_matches_brute_force_within_its_error(name):
    keys, electrons = SHORT[name]
    model = open_model(keys | {"omega0": 2.5, "g": 0.12})
    found, brute = optical(model, electrons, resolution=0.8), BruteForce(model, 4)
    poles = brute.levels(electrons)[0][1:] - brute.levels(electrons)[0][0]
    weights = np.abs(brute.currents(electrons)[1:, 0]) ** 2
    exact = np.exp(-1j * np.outer(found.time, poles)) @ weights
    np.testing.assert_allclose(found.current_correlation, exact, atol=0.02 * exact[0].real)
    lines = sum(scipy.stats.norm.pdf(found.omega[:, None], sign * poles, 0.8) for sign in (1, -1))
    regular = np.pi / model.volume * weights / poles
    if name == "oblique tube":  # The current around it has a stiffness, and moves no charge.
        assert found.sum_rule_miss is None
        return
    miss = scipy.integrate.trapezoid(np.abs(found.sigma - lines @ regular), found.omega) / regular.sum()
    assert miss < found.spectrum_error < 0.03
    assert found.sum_rule == pytest.approx(regular.sum(), rel=1e-4)
    assert abs(found.sum_rule_miss) < 0.003 and found.drude_weight == 0


def test_a_job_matches_ed_and_is_shown_and_drawn(cli, finished):
    result = load(finished)
    found = result.mps.conductivity
    exact = ed.solve(Holstein(3, 1.5, g=0.5, boundary="open"), 1, 10, conductivity=True, moments=256).conductivity
    assert found.regular_weight == pytest.approx(exact.regular_weight, rel=1e-4)
    blur = sum(scipy.stats.norm.pdf(found.omega[:, None], sign * exact.omega, 0.6) for sign in (1, -1))
    np.testing.assert_allclose(found.sigma, blur @ exact.sigma * (exact.omega[1] - exact.omega[0]), atol=0.005)
    assert result.mps.a_plus is None and ["too short to have a Drude" in text for text in result.warnings] == [True]
    assert all(name in cli("show", finished).out for name in ("drude_weight", "sum_rule_miss", "spectrum_error"))
    assert "current_correlation_imaginary" in cli("show", finished, "--csv", "current_correlation").out
    row = next(csv.DictReader(io.StringIO(cli("table", finished).out)))
    assert float(row["mps/sum_rule"]) == pytest.approx(found.sum_rule)
    (axes,) = (axes for axes in plot(finished).axes if axes.get_ylabel().startswith("σ(ω)"))
    assert "regular part" in axes.lines[0].get_label()


def test_a_missed_f_sum_rule_warns(finished):
    result, model = load(finished).mps, Holstein(3, 1.5, g=0.5, boundary="open").hamiltonian
    wrong = replace(result, conductivity=replace(result.conductivity, sum_rule_miss=0.05))
    found = [list(diagnostics.of_conductivity(one, model, MPSSettings(1, 0.6, 0.03))) for one in (result, wrong)]
    assert found[0] == [] and "misses the f-sum rule" in found[1][0]


@pytest.mark.long
def test_free_electrons_have_only_a_drude_weight():
    found = optical(Holstein(14, 1.0, g=0.0), 3, resolution=0.7, tolerance=0.1)
    assert abs(found.drude_weight - 2 * np.sin(3 * np.pi / 14)) < min(found.drude_weight_error, 0.02)
    assert found.drude_weight_error < 0.15 and found.time[-1] < 3.5  # the ends are that far
    weight = scipy.integrate.trapezoid(np.abs(found.sigma), found.omega) / found.sum_rule
    assert weight < min(found.finite_size_error, 0.03)
    assert found.drude_weight / 2 + found.regular_weight == pytest.approx(found.sum_rule)


@pytest.mark.long
def test_the_t_v_chain_has_the_drude_weight_of_the_bethe_ansatz():
    """At half filling D = π² sin μ / 2μ(π − μ) with V = 2 cos μ (Shastry and Sutherland, PRL 65, 243 (1990))."""
    found, mu = optical(Holstein(16, 1.0, g=0.0, hubbard_v=-1.6), 8, resolution=0.5, tolerance=0.1), np.arccos(-0.8)
    exact = np.pi**2 * np.sin(mu) / (2 * mu * (np.pi - mu))
    assert abs(found.drude_weight - exact) < min(found.drude_weight_error, 0.04 * exact)


@pytest.mark.long
def test_a_domain_wall_does_not_make_an_insulator_a_metal():
    """A density wave has a mobile wall on an even chain, and none on an odd one."""
    even, odd = (
        mps.solve(Holstein(sites, 1.0, g=0.0, hubbard_v=8.0), 12, conductivity=True, resolution=0.5)
        for sites in (24, 23)
    )
    assert 0.3 < even.conductivity.drude_weight <= even.conductivity.drude_weight_error
    assert any("of a domain wall" in warning for warning in even.warnings)
    assert abs(odd.conductivity.drude_weight) < odd.conductivity.drude_weight_error < 0.1
    assert not any("domain wall" in warning for warning in odd.warnings)


@pytest.mark.long
@pytest.mark.parametrize(("next_hopping", "electrons"), [(-0.25, 3), (0.25, 27), (-0.2, 2)])
def test_the_error_covers_a_flat_band_edge(next_hopping, electrons):
    found = optical(Holstein(30, 1.0, g=0.0, next_hopping=next_hopping), electrons, resolution=0.5)
    k = np.pi * electrons / 30
    assert abs(found.drude_weight - 2 * np.sin(k) - 4 * next_hopping * np.sin(2 * k)) < found.drude_weight_error < 0.04


@pytest.mark.long
def test_an_absorption_below_the_tolerance_warns():
    warnings = mps.solve(Holstein(12, 3.0, g=0.01), 3, conductivity=True, resolution=0.5).warnings
    assert any("is lost in its error" in warning for warning in warnings)


def test_a_coarse_resolution_keeps_the_f_sum_and_a_scan_is_drawn(cli):
    job = JOB.replace("sites = 3", "sites = 10").replace("0.6", "5.0") + '[scan]\n"model.g" = [0.0, 0.1]'
    cli("run", write(Path("scan.toml"), job))
    assert "Drude" in plot("scan").axes[0].get_ylabel().title()
    found = load("scan/model.g=0.h5")
    assert found.mps.conductivity.sum_rule == pytest.approx(np.sin(np.pi / 10), rel=0.05)
    assert any("A finer mps.resolution" in warning for warning in found.warnings)


def test_an_empty_chain_does_not_conduct():
    found = optical(Holstein(10, 1.0, g=0.5), 0, resolution=2.0)
    assert not found.sigma.any() and found.drude_weight == found.sum_rule == found.spectrum_error == 0


def test_it_needs_a_resolution():
    with pytest.raises(InputError, match="conductivity or a temperature needs one above 0"):
        optical(Holstein(4, 1.0, g=0.5), 2, resolution=0)


@pytest.mark.parametrize("seed", range(20))
def test_random_lines_are_split_from_the_drude_weight(seed):
    """Lines with two periods within the time, and four samples in each, leave little in D."""
    random, time = np.random.default_rng(seed), 0.25 * np.arange(60)
    poles, weights, level = random.uniform(4 * np.pi / time[-1], 2 * np.pi, 5), random.random(5), random.random()
    response = level + weights.sum() - current._integral(time, np.sin(np.outer(time, poles)) @ (weights * poles))
    assert abs(current._level(response) - level) < current._SIDE_LOBE * weights.sum()


@pytest.mark.long
def test_a_run_that_is_stopped_again_and_again_gives_the_same(tmp_path, monkeypatch, finished):
    job, polls, stops = write(tmp_path / "job.toml", JOB), itertools.count(1), 0

    def save_due(self, comm):
        self._stopping = next(polls) % 30 == 0
        return self._stopping

    monkeypatch.setattr(BatchSession, "save_due", save_due)
    for stops in range(99):  # noqa: B007
        try:
            found = run_job(job, tmp_path / "job.h5", threads=1).mps.conductivity
            break
        except Stopped:
            pass
    assert 2 < stops < 98
    np.testing.assert_allclose(
        found.current_correlation, load(finished).mps.conductivity.current_correlation, atol=1e-4
    )


@pytest.mark.long
def test_ranks_give_it_beside_the_other_spectra(cli, finished):
    holstein("run", write(Path("job.toml"), JOB + "response = true"), "-o", "job.h5", ranks=2)
    found = load("job.h5").mps
    np.testing.assert_allclose(found.conductivity.sigma, load(finished).mps.conductivity.sigma, atol=1e-4)
    assert found.a_plus is not None and found.response is not None
