"""Physical units: they are shown everywhere, and no calculation depends on them."""

import json
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from holstein_hpc import Holstein, InputError, analysis, ed, load, maxent, mps, plot, polaron, qmc, run_job, theory
from tests.support import sets, write

KELVIN = 11604.518  # in an eV
JOB = {
    "model": {"sites": 4, "unit": "eV", "lattice_constant": 4.0, "hopping": 0.1, "omega0": 0.2, "g": 0.2},
    "ed": {"electrons": 0, "max_phonons": 3, "moments": 64, "temperature": 300},
}


def by_ed(model, t, thermal):
    found = ed.solve(model, 2, 5, moments=64)
    sigma, signal = analysis.self_energy(found), analysis.photoemission(found)
    return found.energy / t, found.a_plus * t, sigma.values / t, signal.values * t


def by_thermal_ed(model, t, thermal):
    found = ed.solve(model, 1, 2, moments=32, conductivity=True, k=0, **thermal)
    return found.energy / t, found.conductivity.ac_mobility, found.conductivity.time * t


def by_qmc(model, t, thermal):
    found = qmc.solve(
        model, samples=64, bins=8, mu=-2.5 * t, seed=1, sampler="lang-firsov", conductivity=True, **thermal
    )
    optical = maxent.from_qmc(model, found, mock_runs=0, points=60).conductivity
    return found.tau * t, found.green.mean, optical.mobility, optical.mobility_error


def by_chain(sampler):
    def run(model, t, thermal):
        found = qmc.solve(model, samples=16, bins=4, warmup=4, chains=1, mu=-t, seed=1, sampler=sampler, **thermal)
        return found.tau * t, found.energy.mean / t, found.green.mean

    return run


def by_polaron(model, t, thermal):
    found = polaron.solve(model, k=[0.2], moments=32, tolerance=1e-6)
    return found.energy / t, found.effective_mass, found.a * t


def by_mps(model, t, thermal):
    found = (
        mps.solve(model, 1, resolution=t, tolerance=0.1),
        mps.solve(model, 0, resolution=t, tolerance=0.1, **thermal),
    )
    return found[0].energy / t, *(result.a_plus * t for result in found), found[1].time * t


SOLVERS = {"ed": by_ed, "ed, T>0": by_thermal_ed, "qmc": by_qmc, "hmc": by_chain("hmc"), "worm": by_chain("worm")}
SOLVERS |= {"polaron": by_polaron, "mps": by_mps}


@pytest.mark.sampled("qmc", "hmc")
@pytest.mark.parametrize("name", SOLVERS)
def test_no_result_depends_on_the_unit(name):
    t, omega0, g, heat = np.random.default_rng(len(name)).uniform([0.03, 1, 0.2, 0.5], [0.3, 2, 0.5, 1])

    def solved(hopping, unit, temperature):
        model = Holstein(3, omega0 * hopping, g=g, hopping=hopping, unit=unit)
        return SOLVERS[name](model, hopping, {"temperature": temperature})

    plain = solved(1.0, None, heat)
    for physical in (solved(t, "eV", heat * t * KELVIN), solved(1000 * t, "meV", heat * t * KELVIN)):
        for found, expected in zip(physical, plain, strict=True):
            np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ed": {"beta": 3}}, "both beta = 3 and temperature = 300"),
        ({"ed": {"temperature": -5}}, "ed.temperature = -5: give a number above 0"),
        ({"ed": {"temperature": False}}, "ed.temperature = False: give a number"),
        ({"ed": {"temperature": "300 K"}}, "without quotes"),
        ({"model": {"unit": "Ry"}}, 'model.unit = .Ry.: use "eV" or "meV"'),
        ({"model": {"unit": 1}}, 'use "eV" or "meV"'),
        ({"model": {"lattice_constant": 0}}, "above 0"),
    ],
)
def test_bad_units(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        run_job({name: keys | change.get(name, {}) for name, keys in JOB.items()}, tmp_path / "out.h5")


def test_a_scan_of_the_temperature_may_start_at_zero(cli):
    tables = {"model": JOB["model"], "theory": {"k": [0], "broadening": 0.05}, "scan": {"theory.temperature": [0, 900]}}
    job = write(Path("job.toml"), tomli_w.dumps(tables))
    cli("run", job, "-o", "scan")
    energies = analysis.table("scan")["theory/energy"].to_numpy()
    assert energies[0] == theory.solve(Holstein(**JOB["model"]), **tables["theory"]).energy[0] != energies[1]
    assert plot("scan", observable="energy").axes[0].lines[0].get_xdata().tolist() == [0, 900]
    with pytest.raises(InputError, match=r"qmc\.temperature = 0: give a number above 0"):
        qmc.solve(Holstein(**JOB["model"]), temperature=0, mu=0.0)


def test_units_reach_pictures_tables_and_arrays(cli):
    job = write(Path("job.toml"), tomli_w.dumps(JOB))
    cli("run", job, *sets(model__unit="EV"))
    assert "nothing to do" in cli("run", job).err
    assert load("job.h5").ed.beta == pytest.approx(KELVIN / 300)
    assert all(words in cli("show", "job.h5").out for words in ("300.0 K", "0.2 eV", "4.0 Å"))
    assert json.loads(cli("show", "job.h5", "--json").out)["ed"]["temperature_kelvin"] == 300
    assert cli("show", "job.h5", "--csv", "a_plus").out.startswith(
        "omega [eV],a_plus[0] k=0 1/angstrom,a_plus[1] k=0.392699 1/"
    )
    assert analysis.table("job.h5")[["unit", "ed/temperature_kelvin"]].values.tolist() == [["eV", 300]]
    spectrum = analysis.spectrum("job.h5")
    assert (spectrum.omega.units, spectrum.units, spectrum.temperature_kelvin) == ("eV", "1/eV", 300)
    np.testing.assert_allclose(spectrum.k_per_angstrom, np.arange(4) * np.pi / 8)
    analysis.dispersion("job.h5").to_netcdf("peaks.nc")
    figure = plot("job.h5", kind="map")
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("ω  [eV]", "k  [Å⁻¹]")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["0", "0.393", "0.785"]
    assert "T = 300 K" in figure.get_suptitle() and "ω₀ = 0.2 eV" in figure.get_suptitle()


@pytest.mark.long
def test_the_mobility_of_monte_carlo_covers_that_of_a_fast_hopper():
    """Hot and strongly coupled, σ has no feature below T. Marcus's rate gives μ = βt²√(πβ/2E_p) e^{−βE_p/2}."""
    model = Holstein(6, 0.1, polaron_energy=4.0, hopping=0.2)
    sampled = qmc.solve(
        model, 0.7, 40_000, density=0.02, conductivity=True, dynamic=False, seed=1, dtau=0.05, sampler="lang-firsov"
    )
    found = maxent.from_qmc(model, sampled)
    exact = 0.7 * 0.04 * np.sqrt(np.pi * 0.7 / 8) * np.exp(-1.4)
    assert abs(found.conductivity.mobility - exact) < found.conductivity.mobility_error < exact
    assert "continuation" in found.notes[0]


def test_a_conductivity_that_is_lost_in_its_error_has_no_resistivity():
    model = Holstein(lattice="square", omega0=0.1, g=1.0, unit="eV", lattice_constant=4.0).hamiltonian
    known, lost = (model.units.resistivity_fields(model.unit_cell, dc, 0.01) for dc in (2.0, 1e-40))
    assert known["resistivity_ohm"] == pytest.approx(25812.807 / (2 * np.pi) / 2.0)  # ħ/e² over σ
    assert np.isnan([lost["resistivity"], lost["resistivity_ohm_error"]]).all()
