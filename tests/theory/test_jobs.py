"""[theory] as a job: refusals, ranks, stops, pictures and the analysis."""

import json
from pathlib import Path

import numpy as np
import pytest

from holstein_hpc import Holstein, InputError, Stopped, analysis, load, plot, run_job, theory
from tests.models import LOPSIDED
from tests.support import DATA, holstein, sets, write

JOB = """
[model]
lattice = "square"
unit = "eV"
lattice_constant = 3.8
hopping = 0.25
omega0 = 0.2
polaron_energy = 0.07
spinful = true

[theory]
method = "self-consistent"
density = 0.6
temperature = 300
broadening = 0.04
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("theory")
    run_job(write(folder / "job.toml", JOB), folder / "job.h5", threads=1)
    return folder / "job.h5"


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        ({"spinful": True, "hubbard_u": 1}, {}, "takes model.hubbard_u only with"),
        ({"hubbard_v": 1}, {}, "does not take model.hubbard_v"),
        ({"boundary": "open"}, {}, "does not take model.boundary"),
        ({}, {"method": "gw"}, "theory.method"),
        ({"coupling": "bond"}, {"method": "dmft"}, "one orbital with one local branch"),
        ({"cell": LOPSIDED}, {"method": "dmft"}, "one orbital with one local branch"),
        ({}, {"method": "dmft", "beta": 1e-3}, "temperatures up to"),
        ({}, {"density": 1.0}, "strictly between 0 and 1"),
        ({}, {"density": 0.3, "mu": 0.1}, "Remove one"),
        ({}, {"k": "K"}, "theory.k"),
        ({}, {"broadening": 0}, "theory.broadening"),
        ({}, {"broadening": 1e-9}, "Raise theory.broadening"),
    ],
)
def test_refusals(model, keys, words):
    with pytest.raises(InputError, match=words):
        theory.solve(Holstein(omega0=1.0, g=0.3, **model), **keys)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_ranks_and_threads_give_the_same(tmp_path, finished, ranks):
    holstein("run", write(tmp_path / "job.toml", JOB), "--threads=2", "-o", tmp_path / "job.h5", ranks=ranks)
    np.testing.assert_allclose(load(tmp_path / "job.h5").theory.a, load(finished).theory.a, atol=1e-7)


def test_a_stop_and_more_momenta(cli, finished):
    job = write(Path("job.toml"), JOB + 'k = ["M"]')
    with pytest.raises(Stopped):
        run_job(job, "job.h5", time_limit=0)
    cli("run", job)
    cli("run", job, *sets(theory__k='["G", "M"]'))
    assert "other parameters" in cli("run", job, *sets(theory__method="migdal"), status=2).err
    np.testing.assert_allclose(load("job.h5").theory.energy[0], load(finished).theory.energy[0], atol=1e-3)
    assert json.loads(cli("estimate", job, "--json").out)["seconds"] < 20


def test_the_unit_changes_nothing():
    found = [
        theory.solve(Holstein(omega0=0.6 * t, g=0.8, hopping=t), "dmft", temperature=0.4 * t, k=0.5) for t in (1, 250)
    ]
    np.testing.assert_allclose(found[0].a, 250 * found[1].a, atol=1e-8)


def test_show_and_pictures(cli, finished):
    shown = cli("show", finished).out
    assert all(words in shown for words in ("This is an approximation", "eliashberg_lambda", "mass_enhancement"))
    assert len(shown.splitlines()) < 40
    assert cli("show", finished, "--csv", "a").out.startswith("omega")
    figure = plot(finished, kind="auto,stack,weights,photoemission,dispersion,overlay", momentum_resolution=0.02)
    assert "approximation = self-consistent" in figure.get_suptitle()
    assert figure.axes[0].get_xlabel() == "ω − μ  [eV]"


def test_the_analysis_gives_its_own_self_energy(finished):
    found = load(finished).theory
    own, further = (analysis.self_energy(finished, eta).isel(k=0) for eta in (None, 0.1))
    np.testing.assert_allclose(own, found.self_energy[0] + found.hartree, atol=1e-10)
    model = Holstein(omega0=0.2, polaron_energy=0.07, hopping=0.25, lattice="square", spinful=True)
    direct = theory.solve(model, "self-consistent", density=0.6, beta=found.beta, broadening=0.1, k=0.0)
    values = np.interp([-0.3, 0, 0.2], direct.omega, direct.self_energy[0] + direct.hartree)
    np.testing.assert_allclose(further.interp(omega=[-0.3, 0, 0.2]), values, atol=1e-3)
    assert (own.attrs["approximation"], own.attrs["broadening"]) == ("self-consistent", 0.04)
    with pytest.raises(InputError, match=r"at least theory.broadening"):
        analysis.self_energy(finished, 0.01)


def test_a_stored_result_gives_any_momentum():
    """That release kept the bare μ, so the two share Σ(k,ω), and each obeys Dyson's equation with its own μ."""
    result = load(DATA / "format_2/theory.h5")
    stored = analysis.spectra.chosen(result, None)
    fresh = theory.solve(Holstein(omega0=1.0, g=0.3, coupling="bond"), density=0.3, k=0.7, broadening=0.5)
    whole = fresh.self_energy + fresh.static_self_energy
    green = 1 / (fresh.omega + 0.5j + fresh.bare_mu + fresh.hartree - fresh.bare_bands - whole)
    expected = np.interp(stored.omega, fresh.omega, -green[0].imag / np.pi)
    np.testing.assert_allclose(stored.at(fresh.k).a[0], expected, atol=1e-3)
    assert result.theory.numbers()["weight"].value in result.theory.weight
