"""One carrier at finite temperature."""

import csv
import io
import json
import re

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats

from holstein_hpc import Holstein, InputError, ed, load, mps, plot, run_job
from holstein_hpc.greens.kubo import Plateau
from tests.models import LOPSIDED
from tests.mps.test_spectra import l1_error
from tests.support import reference

(RING,) = reference("warm_chain")


def current(model, beta, **options):
    return mps.solve(model, 1, beta=beta, conductivity=True, **options)


@pytest.mark.long
def test_the_spectrum_matches_the_reference():
    found = mps.solve(
        Holstein(24, **RING["model"]), 0, beta=RING["beta"], resolution=RING["gaussian_sigma"], tolerance=0.005
    )
    for row, exact in zip(found.a_plus[[0, -1]], RING["a_plus"], strict=True):
        np.testing.assert_allclose(np.interp(RING["omega"], found.omega, row), exact, atol=RING["good_to"])
    assert (found.a_minus.any(), found.energy, found.warnings) == (False, None, [])


def test_the_current_matches_the_reference():
    found = current(Holstein(18, **RING["model"]), RING["beta"], resolution=1.5, bond_dimension=32)
    optical = found.conductivity
    values = np.interp(RING["time"], optical.time, optical.current_correlation)
    np.testing.assert_allclose(values, RING["current_correlation"], atol=RING["good_to"])
    assert "too short to tell a plateau" in found.warnings[-1]
    assert np.isnan(optical.mobility) and optical.ac_mobility[0] > 0


def test_without_hopping_the_line_shape_is_exact():
    found, bose = mps.solve(Holstein(2, 1.0, g=1.2, hopping=0), 0, temperature=2.0, resolution=0.4), 1 / np.expm1(0.5)
    turn = np.exp(-1j * found.time)
    exact = np.exp(1.44 * (1j * found.time + (bose + 1) * (turn - 1) + bose * (turn.conj() - 1)))
    np.testing.assert_allclose(found.green_plus[0, 1], exact, atol=2e-3)
    assert found.beta == 0.5


def test_the_error_of_a_spectrum_covers_a_cap():
    free, capped = (
        mps.solve(Holstein(2, 1.0, g=0.9), 0, beta=1.0, resolution=0.6, phonon_states=most) for most in ("auto", 4)
    )
    assert 0.01 < l1_error(free.omega, free.a_plus, capped.a_plus).max() < capped.spectrum_error.max()
    assert "mps.phonon_states=auto" in capped.warnings[0]


MILD = {
    "dispersion": {"sites": 3, "phonon_hopping": 0.3},
    "peierls": {"sites": 3, "coupling": "peierls", "g": 0.15, "next_hopping": 0.2},
    "orbitals": {"cell": LOPSIDED, "sites": 2, "coupling": "bond"},
    "ladder": {"lattice": "square", "sites": [2, 2], "spinful": True, "hubbard_u": 3.0},
}


@pytest.mark.long
@pytest.mark.parametrize("name", MILD)
def test_the_current_matches_thermal_ed_with_open_ends(name):
    model = Holstein(**{"omega0": 1.5, "g": 0.25, "boundary": "open"} | MILD[name])
    found = current(model, 1.0, resolution=1.0, bond_dimension=64).conductivity
    exact = ed.solve(model, 1, 5, beta=1.0, conductivity=True, moments=128, k=0).conductivity
    np.testing.assert_allclose(
        found.current_correlation, np.interp(found.time, exact.time, exact.current_correlation), atol=0.02
    )
    assert found.sum_rule == pytest.approx(exact.sum_rule, rel=0.01)


@pytest.mark.long
def test_sigma_holds_the_f_sum_and_a_cap_has_its_error(monkeypatch):
    monkeypatch.setattr(Plateau, "is_reached", True)  # a chain that is long enough for one would take minutes
    free, capped = (
        current(Holstein(10, 1.5, g=0.8), 0.5, resolution=0.5, tolerance=0.3, phonon_states=most)
        for most in ("auto", 3)
    )
    assert abs(free.conductivity.sum_rule_miss) < 0.02
    assert 1e-3 < abs(capped.conductivity.mobility - free.conductivity.mobility) < capped.conductivity.mobility_error


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"electrons": 2, "beta": 1}, "ED .* or Monte Carlo"),
        ({"electrons": 1, "beta": 1}, "1 with conductivity"),
        ({"electrons": 0, "beta": 1, "conductivity": True}, "1 with conductivity"),
        ({"electrons": 0, "beta": 1, "response": True}, "qmc.response"),
        ({"electrons": 0, "beta": 1, "resolution": 0}, "above 0"),
        ({"electrons": 1, "beta": 100, "conductivity": True}, "Raise T"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        mps.solve(Holstein(4, 1.0, g=0.3), **keys)


def test_a_short_chain_has_no_mobility_however_loose_the_tolerance(cli):
    model = {"sites": 2, "unit": "meV", "lattice_constant": 5.0, "hopping": 50, "omega0": 200, "g": 0.1}
    both = {"electrons": 1, "temperature": 600, "conductivity": True}
    solvers = {"mps": both | {"resolution": 50, "tolerance": 0.9}, "ed": both | {"max_phonons": 1, "moments": 128}}
    result = run_job({"model": model | {"boundary": "open"}} | solvers, "a.h5")
    for part in (result.mps, result.ed):
        optical = part.conductivity
        assert np.isnan([optical.mobility, optical.mobility_error, optical.mobility_cm2_per_vs]).all()
        assert sum("The mobility has no plateau" in text for text in part.warnings) == 1
        # Its one line, at ω = 2t, has the weight π t tanh(βt)/2, and kT is 51.7 meV.
        weight = scipy.integrate.trapezoid(optical.ac_mobility, optical.omega)
        assert weight == pytest.approx(np.pi / 2 * 50 * np.tanh(50 / 51.7), rel=0.1)
    assert re.findall(r"^  mobility\S* +(.*)", cli("show", "a.h5").out, re.MULTILINE) == ["undefined"] * 4
    assert json.loads(cli("show", "a.h5", "--json").out)["ed"]["mobility"] == {"mean": None, "error": None}
    assert next(csv.DictReader(io.StringIO(cli("table", "a.h5").out)))["mps/mobility"] == "nan"
    assert "no plateau" in plot("a.h5", kind="current").axes[0].get_title("right")
    with pytest.raises(InputError, match="undefined in every result"):
        plot("a.h5", observable="mobility", log=True)


def test_a_job_gives_the_mobility_in_physical_units(cli, monkeypatch):
    monkeypatch.setattr(Plateau, "is_reached", True)
    model = {"sites": 2, "unit": "meV", "lattice_constant": 5.0, "hopping": 50, "omega0": 80, "g": 0.2}
    run_job(
        {"model": model, "mps": {"electrons": 1, "temperature": 600, "conductivity": True, "resolution": 80}}, "a.h5"
    )
    optical = load("a.h5").mps.conductivity
    assert optical.mobility_cm2_per_vs / optical.mobility == pytest.approx(25e-16 * 1.602177e-19 / 1.054572e-34)
    assert "cm²/Vs" in cli("show", "a.h5").out
    assert [axes.get_xlabel() for axes in plot("a.h5").axes] == ["t  [ħ/meV]", "ω  [meV]"]


def boltzmann_correlation(g, beta, phonon_hopping, time):
    """Return ⟨v(t)v⟩ at t = ω0 = 1, from the linearised equation with the golden rule's rates."""
    k = 2 * np.pi * (np.arange(800) + 0.5) / 800
    gain, omega = 2 * (np.cos(k) - np.cos(k)[:, None]), 1 + 2 * phonon_hopping * np.cos(k - k[:, None])
    bose, (emitted, absorbed) = (
        1 / np.expm1(beta * omega),
        scipy.stats.norm.pdf([gain + omega, gain - omega], scale=0.03),
    )
    rates = 2 * np.pi * g**2 / len(k) * ((bose + 1) * emitted + bose * absorbed)  # [to, from]
    step = scipy.linalg.expm((rates.T - np.diag(rates.sum(axis=0))) * time[1])
    velocities = [2 * np.sin(k)]
    for _ in time[1:]:
        velocities.append(step @ velocities[-1])
    return np.average(velocities[0] * velocities, axis=1, weights=np.exp(2 * beta * np.cos(k)))


@pytest.mark.long
def test_weak_coupling_tends_to_boltzmanns_mobility():
    """Both are integrated to the same time, in which the current falls to a sixth. They differ in the order g²."""
    g = 0.25
    found = current(Holstein(44, 1.0, g=g, phonon_hopping=0.1), 0.5, resolution=0.35, tolerance=0.3).conductivity
    classical = boltzmann_correlation(g, 0.5, 0.1, found.time)
    assert found.current_correlation.sum() == pytest.approx(classical.sum(), rel=g**2)
    after_a_collision = found.time > 1  # before that, a quantum current falls as t²
    assert np.abs(found.current_correlation - classical)[after_a_collision].max() < g**2 * classical[0]


def test_a_scan_can_share_its_colours(tmp_path):
    job = {"model": {"sites": 2, "omega0": 1.0, "g": 0.7}, "mps": {"electrons": 0, "resolution": 0.6, "tolerance": 0.1}}
    run_job(job | {"scan": {"mps.temperature": [0.1, 2.0]}}, tmp_path / "scan")
    for shared in (False, True):
        figure = plot(tmp_path / "scan", kind="map", shared_scale=shared)
        assert len({image.get_clim() for axes in figure.axes for image in axes.images}) == 2 - shared


def test_a_thermal_carrier_feels_the_v_of_its_own_image():
    """Across a supercell of one cell a site is its own neighbour, so V n² shifts the band by V."""
    keys = {"lattice": "square", "boundary": ["open", "periodic"], "g": 0.0}
    found = mps.solve(Holstein([3, 1], 1.0, hubbard_v=0.7, **keys), 0, beta=1.0, resolution=1.0)
    assert found.origins[0] == 1
    exact = np.cos(np.sqrt(2) * found.time) * np.exp(-1j * (0.7 - 2) * found.time)
    np.testing.assert_allclose(found.green_plus[0, 1], exact, atol=5e-3)
