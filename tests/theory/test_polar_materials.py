"""What a user of polar materials meets: holes, hot gases, folded bands, slips of units, and files of α²F."""

from dataclasses import replace

import numpy as np
import pandas
import pytest

from holstein_hpc import Holstein, analysis, ed, theory
from holstein_hpc.analysis.density import density_rows
from holstein_hpc.analysis.superconductivity import _source
from holstein_hpc.observables import Conductivity
from holstein_hpc.runtime.errors import InputError
from holstein_hpc.theory.limits import _inversion
from holstein_hpc.theory.long_range.screening import screened
from holstein_hpc.theory.transport.solver import _with_mobility
from holstein_hpc.workflow.loading import as_result

SHEET = {
    "lattice": "square", "unit": "eV", "lattice_constant": 3.9, "effective_mass": 0.6, "omega0": 0.1,
    "coupling": "froehlich", "alpha": 0.35, "permittivities": [5.2, 20.0], "spinful": True,
}  # fmt: skip
FORWARD = {"lattice": "square", "omega0": 0.8, "coupling": "forward", "coupling_length": 3, "g": 0.4, "spinful": True}
ROUGH = {"k": 0.0, "tolerance": 0.1}
OMEGA = np.arange(1, 61) / 2
ALPHA2F = 0.9 * np.exp(-(((OMEGA - 16) / 4) ** 2))


@pytest.fixture(scope="module")
def sheet():
    return theory.solve(Holstein(**SHEET), "cumulant", carriers=3e13, temperature=20, broadening=0.02, **ROUGH)


def test_the_broadening_does_not_set_a_critical_temperature(sheet):
    with pytest.raises(InputError, match="no isotropic T_c"):
        analysis.eliashberg(sheet)


@pytest.mark.parametrize(
    ("model", "density", "words"),
    [
        ({"omega0": 0.2, "g": 1.0}, 0.5, ""),
        ({"omega0": 0.2, "g": 1.0}, 0.9, "the Fermi energy is only 0.49 ω_log"),  # 2 − 2 cos(π/10) over ω0
        ({"omega0": 0.2, "g": 0.3, "coupling": "forward", "coupling_length": 4}, 0.5, "changes an energy by only 1.2 "),
    ],
)
def test_eliashberg_needs_a_wide_band(model, density, words):
    found = _source(theory.solve(Holstein(**model), density=density, broadening=0.05, **ROUGH), None, None)
    assert [words in text for text in found.warnings if "isotropic" in text] == [True] * bool(words)


def test_row_numbers_are_no_frequencies(tmp_path):
    path = tmp_path / "a2f"
    frame = pandas.DataFrame({"omega (meV)": OMEGA, "a2F": ALPHA2F})
    numbered = "# i omega (meV) a2F\n" + "".join(f"{i + 1:.3f} {w} {a}\n" for i, w, a in frame.itertuples())
    for text in (numbered, frame.to_csv(), frame.set_axis(range(7, 127, 2)).to_csv(sep="\t")):
        path.write_text(text)
        found = _source(path, None, None)
        assert np.allclose([found.omega, found.values], [OMEGA, ALPHA2F]) and found.unit == "meV"
    np.savetxt(path, np.c_[2 * OMEGA, OMEGA**2, ALPHA2F], header="omega(meV) sum a2F")
    assert np.allclose(_source(path, None, None).omega, 2 * OMEGA)


@pytest.mark.parametrize("name", ["PHDOS", "F(w)", "lambda"])
def test_another_function_is_no_alpha2f(name, tmp_path):
    np.savetxt(tmp_path / "a2f", np.c_[OMEGA, ALPHA2F], header=f"omega (meV) {name}")
    with pytest.raises(InputError, match="and not α²F"):
        analysis.eliashberg(tmp_path / "a2f")
    assert np.allclose(_source(tmp_path / "a2f", 1, None).values, ALPHA2F)


def test_two_arrays_are_one_argument():
    with pytest.raises(InputError, match="as one pair"):
        analysis.eliashberg(OMEGA, ALPHA2F)


def test_holes_screen_like_the_electrons_of_the_mirrored_band():
    random, q = np.random.default_rng(46), np.geomspace(0.01, 3, 9)
    for next_hopping, density in random.uniform([-0.1, 0.001], [0.1, 0.9], (4, 2)):
        keys = SHEET | {"effective_mass": None, "hopping": 0.4, "alpha": None}
        one, other = (Holstein(**keys, next_hopping=sign * next_hopping).hamiltonian for sign in (1, -1))
        of_holes = screened(other, other.oscillators[0], q, 2 - density, None)
        assert of_holes == pytest.approx(screened(one, one.oscillators[0], q, density, None), rel=1e-6)


@pytest.mark.parametrize("model", [SHEET, SHEET | {"coupling": "site", "g": 1.0, "alpha": None, "permittivities": ()}])
def test_the_weight_of_a_hot_gas_does_not_depend_on_its_density(model):
    """μ lies one phonon below the band at the first, where Σ has the threshold of absorption."""
    keys = ROUGH | {"temperature": 300, "broadening": 0.01}
    found = [theory.solve(Holstein(**model), carriers=carriers, **keys) for carriers in (1e11, 3e11)]
    assert found[0].fermi_weight == pytest.approx(found[1].fermi_weight, abs=0.005)
    assert found[0].weight == pytest.approx(found[1].weight, abs=0.01)


def test_a_fold_at_the_fermi_momentum_is_told_if_it_is_visible():
    anatase = Holstein(
        **SHEET
        | {"lattice": "cubic", "effective_mass": 0.4, "alpha": 1.05, "omega0": 0.108, "permittivities": [5.5, 30.0]}
    )
    found = theory.solve(anatase, "cumulant", carriers=3e19, temperature=20, **ROUGH)
    assert "folds back around k_F by ±0.001" in found.warnings[0]
    assert not _inversion(anatase.hamiltonian, replace(found, broadening=0.01))


def test_a_band_that_hartree_fills_says_so():
    found = theory.solve(Holstein(**FORWARD), "cumulant", mu=-3.5, broadening=0.3, **ROUGH)
    assert "Hartree's shift has filled the bands" in " ".join(found.warnings)
    assert "All states are full" in density_rows(as_result(found))["theory"]["bare_fermi_surface"].value[0]


def test_slips_of_units():
    assert not Holstein(**SHEET).hamiltonian.warnings
    for slip, words in (({"lattice_constant": 0.39}, "a hopping of 41.7 eV"), ({"omega0": 100}, "phonon at 100 eV")):
        assert words in Holstein(**SHEET | slip).hamiltonian.warnings[0]
    with pytest.raises(InputError, match=r"Are all energies in model\.unit"):
        theory.solve(Holstein(**SHEET | {"unit": "meV"}), broadening=0.01)


def test_a_table_has_the_fermi_momentum(sheet):
    row = analysis.table(sheet).iloc[0]
    assert row["theory/k_F_per_angstrom"] == pytest.approx(np.sqrt(2 * np.pi * 3e-3), rel=0.005)


@pytest.mark.parametrize("density", [0.01, 1.99])
def test_the_mobility_of_a_sheet_is_one_over_rho_n_e(density):
    model = Holstein(**SHEET).hamiltonian
    optical = Conductivity(omega=OMEGA, sigma=OMEGA, **model.units.resistivity_fields(model.unit_cell, 3.0, 0.1))
    expected = 1 / (optical.resistivity_ohm * 0.01 / 3.9e-8**2 * 1.602176634e-19)
    assert _with_mobility(optical, model, density).mobility_cm2_per_vs == pytest.approx(expected, rel=1e-6)


def test_a_spectrum_that_converges_at_once_gets_no_false_alarm():
    """The top of the band lies four phonons above its bottom, so M = 4 is far off, and M = 6 is not."""
    model = Holstein(sites=8, omega0=1.0, g=0.4, coupling="forward", coupling_length=1.0)
    found = ed.solve(model, electrons=0, max_phonons=6, moments=512, k=[4])
    assert not found.warnings and 2e-4 < found.spectrum_error.max() < 3e-3
