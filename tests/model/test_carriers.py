"""The density in the units of an experiment, and the Fermi momentum that `show` prints."""

import json

import numpy as np
import pytest

from holstein_hpc import Holstein, InputError, ed, load, plot, run_job, theory
from holstein_hpc.analysis.density import density_rows
from holstein_hpc.analysis.fermi_surface import fermi_surface
from holstein_hpc.views.reports.summary import as_json, print_text
from holstein_hpc.workflow.job import Job, changed
from holstein_hpc.workflow.loading import as_result

MODEL = {"omega0": 1.0, "g": 0.3, "sites": 2, "lattice_constant": 4.0}
TABLES = {"theory": {}, "qmc": {"beta": 1.0, "samples": 64}}


def job(table, keys, **model):
    return {"model": {k: v for k, v in (MODEL | model).items() if v is not None}, table: TABLES[table] | keys}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("model", "keys", "density"),
    [
        ({}, {"carriers": 1e7}, 0.4),
        ({"dimensions": 2, "spinful": True}, {"carriers": 1e15}, 1.6),
        ({"dimensions": 3}, {"carriers": 1e21}, 0.064),
        ({"lattice": "honeycomb"}, {"carriers": 1e14}, 0.16 * np.sqrt(3) / 4),
        ({"lattice": "kagome", "lattice_constant": None}, {"electrons_per_cell": 1}, 1 / 3),
    ],
)
def test_the_solver_gets_the_density_and_the_job_keeps_its_words(table, model, keys, density):
    made = Job.from_tables(job(table, keys, **model))
    assert made.settings[table].density == pytest.approx(density)
    assert made.tables()[table].items() >= keys.items()
    assert Job.from_toml(made.to_toml()) == made
    assert Job.from_tables(changed(made.tables(), {f"{table}.mu": 0.0})).settings[table].density is None
    assert changed(job(table, {"density": 0.1}), {f"{table}.carriers": 1e6})[table].keys().isdisjoint({"density"})


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ({"lattice_constant": None}, {"carriers": 1e7}, "cm⁻¹ needs model.lattice_constant"),
        ({}, {"carriers": 1e7, "mu": 0.0}, "carriers = .* and mu = 0.0"),
        ({}, {"carriers": 1e7, "electrons_per_cell": 0.4}, "Keep only one"),
        ({"dimensions": 2}, {"carriers": 3e19}, r"in cm⁻².*full at 6\.25e\+14"),
        ({"dimensions": 3}, {"carriers": 1e13}, "in cm⁻³.*give at least"),
        ({}, {"electrons_per_cell": 1}, "without model.spinful"),
        ({}, {"carriers": "1e7"}, "without quotes"),
        ({"omega0": -1.0}, {"carriers": -1.0}, "2 mistakes"),
    ],
)
def test_mistakes_are_named(table, model, keys, message):
    with pytest.raises(InputError, match=message):
        Job.from_tables(job(table, keys, **model))


@pytest.mark.parametrize("seed", range(4))
def test_a_dilute_ellipsoid_in_any_cell_has_luttingers_radius(seed):
    random, dimensions = np.random.default_rng(seed), 2 + seed % 2
    vectors, hoppings = np.diag(random.uniform(1, 2, dimensions)), random.uniform(0.5, 2, dimensions)
    bonds = [
        {"from": 0, "to": 0, "cell": step, "hopping": hopping}
        for step, hopping in zip(np.eye(dimensions, dtype=int).tolist(), hoppings, strict=True)
    ]
    model = Holstein(
        omega0=1.0, g=0.1, cell={"vectors": vectors.tolist(), "orbitals": [[0] * dimensions], "bonds": bonds}
    )
    filling = 10 ** random.uniform(-7, -4)
    (pocket,) = fermi_surface(model.hamiltonian.unit_cell, filling).pockets
    k_f = ((4 * np.pi, 6 * np.pi**2)[dimensions - 2] * filling / np.linalg.det(vectors)) ** (1 / dimensions)
    axes = 1 / (np.sqrt(hoppings) * np.diag(vectors))
    axes *= k_f / axes.prod() ** (1 / dimensions)
    assert pocket.k_f == pytest.approx(k_f, rel=1e-3)
    assert [pocket.least, pocket.most] == pytest.approx([axes.min(), axes.max()], rel=0.03)


@pytest.mark.parametrize(
    ("model", "electrons", "words", "k_f"),
    [
        ({"sites": 8}, 6, "electrons around Γ", 0.75),
        ({"sites": 4, "spinful": True}, [1, 1], "electrons around Γ", 0.25),
        ({"sites": 3, "dimensions": 2}, 8, "holes around M", np.sqrt(4 / 9 / np.pi)),
        ({"sites": 2, "lattice": "honeycomb"}, 4, "where two bands touch", None),
        ({"sites": [3, 2], "lattice": "honeycomb"}, 7, "2 equal pockets of electrons around K", 0.35002),
        ({"sites": 2, "dimensions": 3}, 4, "open", None),
        ({"sites": 2, "lattice": "kagome"}, 10, "flat band", None),
    ],
)
def test_the_fermi_surface_is_described_as_it_is(model, electrons, words, k_f):
    result = ed.solve(Holstein(omega0=1.0, g=0.0, **model), electrons, 0, moments=0)
    rows = density_rows(as_result(result))["ed"]
    assert words in " ".join(rows["bare_fermi_surface"].value)
    assert (rows["k_F"].value == pytest.approx(k_f, rel=2e-3)) if k_f else ("k_F" not in rows)
    assert "carriers" not in rows


def test_one_carrier_has_no_rows():
    assert density_rows(as_result(theory.solve(Holstein(omega0=1.0, g=0.1), k=0.0))) == {}


def test_a_scan_over_carriers_is_named_shown_and_drawn(tmp_path, capsys):
    tables = job("theory", {"k": 0.0, "broadening": 0.3, "tolerance": 0.05}, dimensions=2, spinful=True)
    run_job(tables | {"scan": {"theory.carriers": [1e13, 2.5e14]}}, tmp_path / "scan")
    point = tmp_path / "scan" / "theory.carriers=2.5e14.h5"
    assert load(point).theory.density == pytest.approx(0.4, rel=1e-2)
    shown = json.loads(json.dumps(as_json(point)))["theory"]
    assert shown["electrons_per_cell"] == pytest.approx(0.4)
    assert shown["k_F_per_angstrom"] == pytest.approx(np.sqrt(2 * np.pi * 2.5e14) * 1e-8, rel=1e-3)
    print_text(point)
    text = capsys.readouterr().out
    assert "2.5e14 cm⁻²" in text
    assert "0.396 Å⁻¹" in text
    axes = plot(tmp_path / "scan", kind="observable", observable="mu").axes[0]
    assert (axes.get_xlabel(), axes.get_xscale()) == ("carriers  [cm⁻²]", "log")


def test_python_takes_the_same_keys():
    result = theory.solve(Holstein(**MODEL), carriers=1e7, k=0.0, beta=5.0, broadening=0.2)
    assert result.density == pytest.approx(0.4, rel=1e-3)
    assert "carriers = 10000000.0" in as_result(result).job
