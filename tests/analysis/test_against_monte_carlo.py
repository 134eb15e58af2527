"""A theory in imaginary time against closed forms and Monte Carlo, and as the default model of maximum entropy."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.special import expit

from holstein_hpc import Holstein, InputError, analysis, load, maxent, plot, run_job, theory
from holstein_hpc.analysis import exact
from holstein_hpc.cli.main import main
from holstein_hpc.maxent.data import Data
from holstein_hpc.maxent.settings import MaxentSettings
from holstein_hpc.maxent.spectra import fit
from holstein_hpc.workflow.job import Job
from holstein_hpc.workflow.loading import as_result

from .local_theory import STATIC, dynamic, green, local_result

MODEL = {"sites": 8, "omega0": 1.0, "g": 0.4}
STATE = {"beta": 2.0, "mu": -0.6}
JOB = {
    "model": MODEL,
    "qmc": STATE | {"samples": 256, "warmup": 16, "sampler": "hmc", "seed": 1, "trotter": "off", "dtau": 0.1},
    "theory": STATE | {"broadening": 0.1},
    "maxent": {"default_model": "theory", "mock_runs": 0, "points": 200},
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    run_job(JOB, output := tmp_path_factory.mktemp("both") / "both.h5")
    return output


def spectrum_of(result, k):
    return exact.theory_of(as_result(result)).at(np.array(k))


@pytest.mark.parametrize(("beta", "broadening"), [(3.0, 0.05), (3.0, 0.2), (100.0, 0.05)])
def test_migdals_self_energy_is_free_of_eta(beta, broadening):
    """The last case has πT below η. The reference sums the Fan–Migdal formula at iω_n itself."""
    result = theory.solve(Holstein(omega0=1.0, g=0.5), density=0.3, beta=beta, broadening=broadening, k=[0.0])
    frequencies, found, _ = exact.at_matsubara(spectrum_of(result, [0.7]), beta)
    levels = -2 * np.cos(np.linspace(0, 2 * np.pi, 2000, endpoint=False))[:, None] - result.bare_mu
    filled, bose, z = expit(-beta * levels), 1 / np.expm1(beta), 1j * frequencies[:8]
    formula = 0.25 * ((bose + 1 - filled) / (z - levels - 1) + (bose + filled) / (z - levels + 1)).mean(axis=0)
    assert_allclose(found[0, :8], result.hartree + formula, atol=3e-4)


def test_an_impuritys_green_function_in_imaginary_time():
    """The reference integrates the closed form along a line between the real axis and the first pole of f."""
    spectrum, tau = spectrum_of(local_result(), k := [0.0, 1.2, 3.0]), np.linspace(0, 20, 11)
    frequencies, self_energy, found = exact.at_matsubara(spectrum, 20.0)
    assert_allclose(self_energy[0], STATIC + dynamic(1j * frequencies), atol=1e-4)
    x = np.linspace(-12, 12, 2401)
    z = (x + 0.08j * np.cos(np.pi * x / 24) ** 2)[:, None]
    kernel = np.exp(-tau * z) / (1 + np.exp(-20 * z)) * np.gradient(z, axis=0)
    reference = -(green(z[:, 0], -2 * np.cos(k)) @ kernel).imag / np.pi
    assert_allclose(exact.in_imaginary_time(spectrum, frequencies, found, tau), reference, atol=1e-4)
    stored = replace(spectrum, matsubara_self_energy=np.array([-0.3j]))
    assert exact.at_matsubara(stored, 20.0)[1][0, 0] == -0.3j != exact.at_matsubara(stored, 10.0)[1][0, 0]


def test_orbitals_with_different_self_energies():
    """The reference solves Dyson's equation for the matrices, whose Σ it continues element by element."""
    cell = {"vectors": [[2.0]], "orbitals": [[0.0], [0.5]], "energies": [0.0, 1.0]}
    bonds = [{"from": 0, "to": 1, "cell": [0], "hopping": 1.0}, {"from": 1, "to": 0, "cell": [1], "hopping": 0.6}]
    model = Holstein(omega0=1.0, g=0.7, cell=cell | {"bonds": bonds})
    result = theory.solve(model, density=0.4, beta=3.0, broadening=0.1, k=[0.0])
    frequencies, _, found = exact.at_matsubara(spectrum_of(result, [0.0]), 3.0)
    solution, z = result.in_space, 1j * frequencies[:4]
    weights = -solution.dynamic.sum(axis=0).imag / np.pi * (solution.omega[1] - solution.omega[0])
    dynamic = np.moveaxis(weights @ (1 / (z - 0.1j - solution.omega[:, None])), -1, 0)
    levels = np.array([[0, -1.6], [-1.6, 1]]) + solution.static.sum(axis=0)
    matrices = np.linalg.inv((z + result.mu)[:, None, None] * np.eye(2) - levels - dynamic)
    assert_allclose(found[0, :4], np.trace(matrices, axis1=1, axis2=2) / 2, atol=3e-4)


def test_the_distance_tells_a_right_theory_from_a_wrong_one(path):
    right = analysis.against_monte_carlo(path)
    assert right.green_distance < 3 * right.green_distance_error < 0.02 and "different states" not in right.warnings
    assert right.green_distance == pytest.approx(np.sqrt(((right.green - right.exact_green) ** 2).mean()))
    assert_allclose(right.exact_self_energy, analysis.matsubara(path).self_energy)
    other = theory.solve(Holstein(omega0=1.0, g=0.8), **STATE, broadening=0.2)
    wrong = analysis.against_monte_carlo(other, path)
    for name in ("green_distance", "self_energy_distance", "local_self_energy_distance"):
        assert wrong[name] > 5 * wrong[f"{name}_error"] and wrong[name] > 5 * right[name]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"beta": 3.0, "mu": -0.6}, "β = 3 against 2"),
        ({"mu": -0.6}, "β = inf"),
        ({"beta": 2.0, "density": 0.2}, "n = 0.2 at"),
    ],
)
def test_different_states_are_named(path, keys, words):
    other = theory.solve(Holstein(omega0=1.0, g=0.4), **keys, broadening=0.2)
    warnings = analysis.against_monte_carlo(replace(load(path), theory=None), other).warnings
    assert "describe different states" in warnings and words in warnings


def test_show_and_table_have_the_distances(path, capsys):
    found, row = analysis.against_monte_carlo(path), analysis.table(path).iloc[0]
    assert_allclose(row["theory/green_distance/error"], found.green_distance_error)
    main(["show", str(path), "--json"])
    record = json.loads(capsys.readouterr().out)
    assert record["theory"]["self_energy_distance"]["mean"] == pytest.approx(found.self_energy_distance)
    assert "own μ" in record["theory"]["against_monte_carlo"]
    part = load(path).maxent
    changes = trapezoid(np.abs(part.a - part.default_model), part.omega)
    assert record["maxent"]["default_model_distance"] == pytest.approx(changes.mean(), rel=0.01)


def test_the_default_picture_shows_both(path):
    assert {"G(k,τ)", "Im Σ(k,iωₙ)  [t]"} < {axes.get_ylabel() for axes in plot(path).axes}


@pytest.mark.long
def test_each_of_several_theories_has_a_row_and_its_warning(path):
    other = theory.solve(Holstein(omega0=1.0, g=0.4), beta=3.0, mu=-0.6, broadening=0.2, k=[0.0])
    panels = plot(path, other, kind="imaginary-time").axes
    assert [len(axes.texts) for axes in panels] == [0, 0, 0, 1, 0, 0] and "β = 3" in panels[3].texts[0].get_text()


def test_a_map_shows_the_solver_that_is_named(path):
    rows = plot(path, kind="map", solver="theory").axes[0].images[0].get_array()
    assert rows.shape[1] == len(load(path).theory.omega) != len(load(path).maxent.omega)


def test_the_default_model_is_the_theory_on_a_floor(path):
    result = load(path)
    part, spectrum = result.maxent, spectrum_of(result, result.qmc.k)
    expected = np.array([np.interp(part.omega, spectrum.omega, row, 0, 0) for row in spectrum.a])
    assert trapezoid(np.abs(part.default_model - expected), part.omega).max() < 0.15
    assert part.default_model.min() > 0 and part.a.max() > 1.5 and part.fit.chi2.max() < 3


def test_the_data_add_what_the_theory_lacks():
    omega, tau = np.linspace(-6, 6, 301), np.linspace(0, 8, 41)
    main_peak, satellite = (np.exp(-(((omega - at) / 0.1) ** 2)) / (0.1 * np.sqrt(np.pi)) for at in (0.5, -2.5))
    empty = Data(8.0, tau, tau, np.full(41, 1e-4), norm=1.0, expected=main_peak)
    data = replace(empty, values=empty.kernel(omega) @ (0.8 * main_peak + 0.2 * satellite) * 0.04)
    found = fit(data, omega, MaxentSettings(default_model="theory", mock_runs=0)).values
    assert 0.04 * found[omega < -1.5].sum() == pytest.approx(0.2, abs=0.01)
    assert found.max() == pytest.approx(0.8 * main_peak.max(), rel=0.1)


@pytest.mark.long
def test_a_resumed_and_a_merged_run_start_from_the_theory(path, tmp_path):
    replace(load(path), theory=None, maxent=None, complete=False).save(resumed := tmp_path / "resumed.h5")
    assert_allclose(run_job(JOB, resumed).maxent.a, load(path).maxent.a)
    run_job(JOB | {"qmc": JOB["qmc"] | {"seed": 2}}, other := tmp_path / "other.h5")
    main(["merge", str(path), str(other), "-o", str(merged := tmp_path / "merged.h5")])
    assert_allclose(load(merged).maxent.default_model, load(path).maxent.default_model, atol=0.1)


@pytest.mark.long
def test_a_finished_result_is_continued_anew(path, tmp_path):
    result = load(path)
    main(["maxent", str(path), "--set", "default_model=flat", "-o", str(flat := tmp_path / "flat.h5")])
    assert load(flat).maxent.default_model is None
    main(["maxent", str(flat), "--set", "default_model=theory", "-o", str(again := tmp_path / "again.h5")])
    assert_allclose(load(again).maxent.a, result.maxent.a)
    direct = maxent.from_qmc(Holstein(**MODEL), result.qmc, result.theory, **JOB["maxent"])
    assert_allclose(direct.a, result.maxent.a)
    with pytest.raises(InputError, match="has none from"):
        maxent.from_qmc(Holstein(**MODEL), result.qmc, default_model="theory")
    with pytest.raises(InputError, match="not a table"):
        maxent.solve([0, 1, 2], [0.5, 0.4, 0.5], 0.01, 2.0, default_model="theory")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (None, "needs a valid .theory."),
        ({"beta": 2.0}, "needs a valid .theory."),
        ({"mu": -0.6}, "has beta = 2, and .theory. has none"),
        (STATE | {"mu": -0.5}, "has mu = -0.6, and .theory. has -0.5"),
        ({"beta": 2.0, "density": 0.4}, "has mu = -0.6, and .theory. has none"),
    ],
)
def test_a_theory_that_does_not_fit_is_refused_at_once(keys, words):
    with pytest.raises(InputError, match=words):
        Job.from_tables({name: table for name, table in (JOB | {"theory": keys}).items() if table})


@pytest.mark.long
def test_dmft_beside_monte_carlo(tmp_path):
    """On the square lattice it meets Monte Carlo's mean Σ, and its real axis gives its own Σ(iω_n)."""
    state, model = {"beta": 3.0, "density": 0.3}, {"lattice": "square", "sites": 4, "omega0": 1.0, "g": 0.8}
    tables = {"qmc": state | {"samples": 600, "sampler": "hmc", "seed": 1}, "maxent": JOB["maxent"]}
    result = run_job(
        tables | {"model": model, "theory": state | {"method": "dmft", "tolerance": 0.04}}, tmp_path / "d.h5"
    )
    found = analysis.against_monte_carlo(result)
    errors = found.local_self_energy_distance_error + found.local_self_energy_distance_trotter_error
    assert found.local_self_energy_distance < 3 * errors < 0.5 * abs(found.self_energy[0, 0].imag)
    on_axis = replace(spectrum_of(result, [[0.0, 0.0]]), matsubara_self_energy=None)
    assert_allclose(exact.at_matsubara(on_axis, 3.0)[1][0, :32], result.theory.matsubara_self_energy, atol=2e-3)
    assert result.maxent.fit.chi2.max() < 3 and len(plot(result).axes) > 5
