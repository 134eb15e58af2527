"""A measured cut, as analysers, spreadsheets and Igor save it."""

import csv
import io
import re

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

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
    "igor from SPECS": IGOR.replace(" x ", " x, ").replace(" y ", " y, ") + "X //SetScale/P x 0, 1, cut\n",
    "igor without flags": IGOR.replace("/P x -0.25,0.05", " x -0.25,0.1").replace("/I y 0.3,0.65", " y 0.3,0.7"),
    "a comma at each end": columns("E (meV),k (1/Å),counts", ",").replace("\n", ",\n") + ",",
    "an empty first column": "," + matrix(NAMED).replace("\n", "\n,"),
    "a commented axis": "# " + matrix(NAMED, " "),
    "a title with numbers": "hv = 21.2 eV,,\nT (K),20,\n" + columns("E (meV),k (1/Å),counts", ","),
    "pandas": ARRAY.to_dataframe("spectrum").reset_index().to_csv(),
    "pandas with decimal commas": ARRAY.T.to_pandas().to_csv(sep=";", decimal=",", index_label=NAMED),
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


def read(tmp_path, text, **options):
    (tmp_path / "cut.txt").write_text(text, "utf-8")
    return analysis.read_cut(tmp_path / "cut.txt", **options)


def test_igor_without_units_needs_to_be_told(tmp_path):
    text = IGOR.replace('"eV",', "").replace('"1/A",', "")
    with pytest.raises(InputError, match="--unit"):
        read(tmp_path, text)
    assert_same(read(tmp_path, text, rows="energy", unit="eV"))


@pytest.mark.parametrize(
    "name", ["E_B", "B.E.", "BE", "Eb", "E_bind", "BindingEnergy", "binding_energy", "E_F - E", "EF−E", "$E_{B}$"]
)
def test_binding_energies_are_turned(tmp_path, name):
    assert_same(read(tmp_path, matrix(f"{name} (eV) \\ k (1/Å)", energies=-OMEGA)))


def test_a_stated_sign_counts_wherever_the_intensity_lies(tmp_path):
    for name, energies in (("E - E_F", 0.5 + OMEGA), ("E_F - E", -0.5 - OMEGA)):
        np.testing.assert_allclose(read(tmp_path, matrix(f"{name} (eV) \\ k (1/Å)", ",", energies)).omega, 0.5 + OMEGA)
    assert_same(read(tmp_path, matrix("Binding energy (eV) \\ k (1/Å)")))


IN_INVERSE_ANGSTROMS = {
    1: [
        "k// (Å⁻¹)",
        "k|| [1/Ang]",
        "k / Å^-1",
        r"$k_x$ ($\AA^{-1}$)",
        "k_per_angstrom",
        "k (inv. Angstrom)",
        "K (A-1)",
    ],
    0.1: ["k (1/nm)", "k [100] (nm^-1)"],
    np.pi: ["k (π/Å)", "k (pi/A)", "k (π Å⁻¹)"],
    2 * np.pi: ["k (2π/Å)", "k [2*pi/Angstrom]"],
    1.8897261: ["k (1/a.u.)", "k (1/bohr)", "k (a0^-1)"],
}


@pytest.mark.parametrize(
    ("factor", "name"), [(key, name) for key, names in IN_INVERSE_ANGSTROMS.items() for name in names]
)
def test_momenta_are_converted(tmp_path, factor, name):
    np.testing.assert_allclose(read(tmp_path, matrix(f"E (eV) \\ {name}")).k, factor * K, rtol=1e-7)


@pytest.mark.parametrize(
    "name",
    [
        "k (1/a)",
        "k (2π/a)",
        "k/π (1/Å)",
        "k (0.1/Å)",
        "k (0.5 Å^-1)",
        "k (10^-2 Å^-1)",
        "k (1/m)",
        "k (a.u.)",
        "k (r.l.u.)",
        "ka/π",
    ],
)
def test_other_units_of_momentum_are_refused_whatever_the_options(tmp_path, name):
    with pytest.raises(InputError, match="not said to be in Å⁻¹"):
        read(tmp_path, matrix(f"E (eV) \\ {name}"), unit="eV")


def test_stated_units_count_before_names_and_options():
    array = ARRAY.assign_coords(eV=("eV", 1000 * OMEGA, {"units": "meV"}), kx=("kx", 10 * K, {"units": "1/nm"}))
    assert_same(analysis.read_cut(array))
    assert_same(analysis.read_cut(analysis.read_cut(array)))
    assert_same(analysis.read_cut(ARRAY.assign_coords(eV=1000 * OMEGA), unit="meV"))
    for options in ({"unit": "eV"}, {"rows": "energy"}):
        with pytest.raises(InputError, match="Leave that out"):
            analysis.read_cut(array, **options)


@given(
    st.lists(st.integers(0, 400_000_000), min_size=12, max_size=12),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["\t", ";", ","]),
    st.sampled_from([0, 2]),
)
def test_separators_of_thousands(tmp_path_factory, counts, marks, between, digits):
    values, spelling = (np.reshape(counts, (4, 3)) / 100).round(digits), str.maketrans(",.", marks)
    rows = [[NAMED, *(f"{k:.2f}".translate(spelling) for k in K[:3])]]
    for energy, row in zip(OMEGA, values, strict=False):
        rows.append([text.translate(spelling) for text in (f"{energy:.2f}", *(f"{x:,.{digits}f}" for x in row))])
    csv.writer(text := io.StringIO(), delimiter=between).writerows(rows)
    np.testing.assert_array_equal(read(tmp_path_factory.getbasetemp(), text.getvalue()).T, values)


def test_formats_of_others_name_who_reads_them(tmp_path):
    (tmp_path / "cut.ibw").write_bytes(b"\x05\x00" * 64)
    with h5py.File(tmp_path / "cut.h5", "w") as file:
        file["entry/data/counts"] = VALUES
    for name in ("cut.ibw", "cut.h5"):
        with pytest.raises(InputError, match="ERLabPy loads"):
            analysis.read_cut(tmp_path / name)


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
    "and are kinetic ones": matrix("E_kin (eV) \\ k (1/Å)", energies=OMEGA + 1.5),
    "may be kinetic ones": ARRAY.assign_coords(eV=OMEGA + 1.5),
    "or binding energies": matrix(NAMED, energies=-OMEGA),
    "either sign": matrix("E_B (eV) \\ k (1/Å)", energies=OMEGA + 0.1),
    "do not count from the Fermi level": matrix("E - E_VBM (eV) \\ k (1/Å)"),
    "not in eV or meV": ARRAY.assign_coords(eV=("eV", OMEGA, {"units": "Ry"})),
    "write k": matrix("E (eV) \\ kx"),
    "'1,520' may be 1.52 or 1520": "E (meV) \\ k (1/nm);1;2;3\n-20;7;1,520;6\n-10;5;4;8\n0;4;9;3",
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


@pytest.mark.long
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


@pytest.mark.long
@pytest.mark.parametrize(
    ("line", "first", "origin"),
    [
        (([-0.3, 0], [0.3, 0]), -0.2, [0, 0]),
        (([-0.3, 0.2], [0.4, 0.2]), -0.2, [0, 0.2]),
        (([-0.3, 0], [0.3, 0]), 0.0, [-0.3, 0]),
        (([0.1, 0], [0.3, 0]), -0.2, [0.1, 0]),
    ],
    ids=["through Γ", "past Γ", "from the start", "away from Γ"],
)
def test_a_measured_k_of_both_signs_counts_from_the_centre_of_the_zone(cli, line, first, origin):
    model = {"lattice": "square", "unit": "eV", "lattice_constant": 4.0, "hopping": 0.25, "omega0": 0.07, "g": 0.0}
    run_job({"model": model, "theory": {"mu": -0.2, "broadening": 0.002, "k": 0.0}}, "free.h5")
    k, omega = np.linspace(first, first + 0.4, 30), np.linspace(-1, 0.1, 120)
    band = 0.2 - (np.cos(np.pi * origin[0] + 4 * k) + np.cos(np.pi * origin[1])) / 2
    data = np.exp(-np.log(2) * (2 * (omega - band[:, None]) / 0.08) ** 2)
    xarray.DataArray(data, {"kx": k, "eV": omega}).to_netcdf("data.nc")
    assert analysis.compare("data.nc", "free.h5", line=line, energy_resolution=0.08).mean() < 0.1
    assert plot("data.nc", "free.h5", cut=line).axes[0].get_title("left") == "measured"  # with no kind


def test_our_own_cut_reads_back(tmp_path):
    model = Holstein(omega0=70, g=0.3, hopping=250, unit="meV", lattice_constant=4.0)
    ours = analysis.cut(theory.solve(model, mu=0, k=0.0, broadening=30), 0.0, 1.0, points=9)
    ours.to_netcdf(tmp_path / "ours.nc")
    found = analysis.read_cut(tmp_path / "ours.nc")
    np.testing.assert_allclose([found.k[-1], found.omega[0]], [np.pi / 4, ours.omega[0] / 1000])
