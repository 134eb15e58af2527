"""A measured cut, as analysers, spreadsheets and Igor save it."""

import re

import numpy as np
import pytest
import xarray

from holstein_hpc import Holstein, InputError, analysis, plot, run_job, theory

K, OMEGA = np.linspace(0.3, 0.65, 8), np.linspace(-0.25, 0.05, 7)
VALUES = (np.outer(np.arange(1, 9), np.arange(3, 10)) % 11 + 0.25).round(2)
ARRAY = xarray.DataArray(VALUES, {"kx": K, "eV": OMEGA})


def matrix(corner, between=",", energies=OMEGA):
    rows = [[corner, *K], *([energy, *row] for energy, row in zip(energies, VALUES.T, strict=True))]
    return (
        "\n".join(between.join(cell if isinstance(cell, str) else f"{cell:.10g}" for cell in row) for row in rows)
        + "\n"
    )


def columns(heading, between):
    rows = (between.join(f"{x:.10g}" for x in (1000 * OMEGA[j], K[i], VALUES[i, j])) for i, j in np.ndindex(8, 7))
    return "\n".join([heading, *rows])


BODY = "\n".join("\t" + "\t".join(map(str, row)) for row in VALUES.T)
IGOR = f"IGOR\nWAVES/D/N=(7,8)\tcut\nBEGIN\n{BODY}\nEND\n"
IGOR += 'X SetScale/P x -0.25,0.05,"eV", cut; SetScale/I y 0.3,0.65,"1/A", cut\n'
NAMED = "E (eV) \\ k (1/Å)"
TEXTS = {
    "matrix": matrix(NAMED),
    "tabs": "Sample 3, 20 K\n" + matrix(NAMED, "\t"),
    "decimal commas": matrix(NAMED, ";").replace(".", ","),
    "binding energies": matrix("Binding energy (meV) \\ k (A^-1)", energies=-1000 * OMEGA),
    "empty columns": matrix(NAMED).replace("\n", ",,\n") + ",,,\n",
    "three columns": columns("E-EF (meV),kx (1/Å),counts", ","),
    "three columns with blanks": columns("# E (meV)  k (1/A)  I", "  "),
    "a row of units": columns("Energy;Momentum;Intensity\nmeV;1/Å;a.u.", ";"),
    "the intensity first": re.sub(r"(.*),(.*)", r"\2,\1", columns("E (meV),kx (1/Å),counts", ",")),
    "igor": IGOR,
}


def assert_same(found):
    xarray.testing.assert_allclose(found, ARRAY.rename(kx="k", eV="omega"))


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_tables_as_people_save_them(tmp_path, name, encoding, end):
    (tmp_path / "cut.txt").write_bytes(TEXTS[name].replace("\n", end).encode(encoding))
    assert_same(analysis.read_cut(tmp_path / "cut.txt"))


@pytest.mark.parametrize("between", [",", "\t", "  "])
def test_a_table_without_names_needs_to_be_told(tmp_path, between):
    (path := tmp_path / "cut.csv").write_text(matrix("", between))
    with pytest.raises(InputError, match="which is the energy"):
        analysis.read_cut(path)
    assert_same(analysis.read_cut(path, rows="energy", unit="eV"))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_arrays_and_netcdf(tmp_path, engine):
    ARRAY.T.rename(kx="kp").expand_dims(hv=[21.2]).to_dataset(name="spectrum").to_netcdf(
        tmp_path / "a.nc", engine=engine
    )
    assert_same(analysis.read_cut(tmp_path / "a.nc"))
    assert_same(analysis.read_cut(ARRAY[::-1]))
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        analysis.read_cut(tmp_path / "a.nc")


FAULTS = {
    "is an angle": ARRAY.rename(kx="alpha"),
    "kinetic ones": ARRAY.assign_coords(eV=OMEGA + 16.8),
    "have no unit": ARRAY.rename(eV="energy"),
    "not said to be in Å⁻¹": matrix("E (eV) \\ k (π/a)"),
    "Select one": ARRAY.expand_dims(ky=[0, 0.1]),
    "has no axes": BODY,
    "line 4: it has 8 cells": matrix(NAMED).replace("-0.15,", ""),
    "line 3: '1.2.3' is not a number": matrix(NAMED).replace("-0.2,4.25", "-0.2,1.2.3"),
    "line 1: an axis needs a number in the place of 'n/a'": matrix(NAMED).replace("0.35", "n/a"),
    "no SetScale for y": IGOR.partition("; Set")[0],
    "or repeat": matrix(NAMED, energies=OMEGA.clip(max=-0.01)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_what_cannot_be_told_names_its_cause(tmp_path, words):
    source = FAULTS[words]
    if isinstance(source, str):
        (source := tmp_path / "cut.txt").write_text(FAULTS[words])
    with pytest.raises(InputError, match=words):
        analysis.read_cut(source)


def test_a_measurement_beside_a_calculation(cli):
    """The data are free electrons under Gaussians, which the calculation in meV must give too."""
    model = {"lattice": "square", "unit": "meV", "lattice_constant": 4.0, "hopping": 250, "omega0": 70, "g": 0.0}
    run_job({"model": model, "theory": {"mu": -200, "broadening": 2, "k": 0.0}}, "free.h5")
    k, omega = np.linspace(0.3, 0.46, 30), np.linspace(-0.6, 0.1, 90)
    band = 0.2 - np.cos(4 * k / np.sqrt(2))
    data = 7 * np.exp(-np.log(2) * (2 * (omega - band[:, None]) / 0.08) ** 2)
    xarray.DataArray(data, {"kx": k, "eV": omega}).to_netcdf("data.nc")
    right, wrong = (analysis.compare("data.nc", "free.h5", line=("G", end), energy_resolution=80) for end in "MX")
    assert right.mean() < 0.1 and wrong.mean() > 0.3
    cli("plot", "data.nc", "free.h5", "--kind=compare", "--cut", "0,0", "1,1", "--energy-axis=vertical", "-o", "a.png")
    with pytest.raises(InputError, match="along which line"):
        plot("data.nc", "free.h5", kind="compare")
    with pytest.raises(InputError, match=r"needs model.unit"):
        analysis.compare(ARRAY, theory.solve(Holstein(omega0=1.0, g=0.0), mu=0, k=0.0))


def test_our_own_cut_reads_back(tmp_path):
    model = Holstein(omega0=70, g=0.3, hopping=250, unit="meV", lattice_constant=4.0)
    ours = analysis.cut(theory.solve(model, mu=0, k=0.0, broadening=30), 0.0, 1.0, points=9)
    ours.to_netcdf(tmp_path / "ours.nc")
    found = analysis.read_cut(tmp_path / "ours.nc")
    np.testing.assert_allclose([found.k[-1], found.omega[0]], [np.pi / 4, ours.omega[0] / 1000])
