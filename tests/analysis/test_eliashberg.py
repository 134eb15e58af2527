"""Eliashberg's equations against plain sums, published values and their limits, and the files of α²F."""

import numpy as np
import pytest
import scipy.optimize

from holstein_hpc import Holstein, InputError, analysis, theory
from holstein_hpc.analysis.gap_equations import FINE, ROUGH, GapEquations, Modes
from holstein_hpc.analysis.superconductivity import _modes, _source
from holstein_hpc.formats.alpha2f import in_mev, read_alpha2f
from holstein_hpc.greens.matsubara_sums import MatsubaraSums

OMEGA = 0.5 * np.arange(1, 61)  # meV
ALPHA2F = 0.5 * np.exp(-(((OMEGA - 15) / 3) ** 2))
LAMBDA = float(np.sum(ALPHA2F / OMEGA))


def equations(modes, mu_star=0.0, accuracy=ROUGH):
    return GapEquations(Modes(*np.array(modes, float).T), mu_star, 10 * modes[-1][0], accuracy)


def plain_sums(modes, mu_star, temperature, count):
    """Return ω_n, and the kernels of Z and of ZΔ with every term written out."""
    omega = np.pi * temperature * (2 * np.arange(count) + 1)
    same, opposite = (
        sum(own / (1 + ((omega[:, None] + sign * omega) / mode) ** 2) for mode, own in modes) for sign in (-1, 1)
    )
    below = np.clip(10 * modes[-1][0] / (2 * np.pi * temperature) - np.arange(count), 0, 1)
    return omega, np.pi * temperature * (same - opposite), np.pi * temperature * (same + opposite - 2 * mu_star * below)


@pytest.mark.parametrize(
    ("modes", "mu_star", "expected", "tolerance"),
    [
        ([(1.0, 0.5)], 0, 0.039429, 1e-5),
        ([(1.0, 2.0)], 0, 0.211741, 1e-5),
        ([(1.0, 1.0)], 0.1, 0.079906, 3e-3),
        ([(0.4, 0.6), (1.0, 0.5)], 0.12, 0.051859, 3e-3),
        ([(1.0, 1000.0)], 0, 0.1827262477 * 1000**0.5, 5e-4),  # Kiessling et al., arXiv:2409.02121
    ],
)
def test_critical_temperatures_of_other_codes(modes, mu_star, expected, tolerance):
    assert equations(modes, mu_star).critical_temperature() == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_random_modes_have_the_critical_temperature_of_plain_sums(seed):
    random = np.random.default_rng(seed)
    modes = sorted(zip(random.uniform(0.2, 1, 3), random.uniform(0.4, 2, 3), strict=True))
    mu_star = random.uniform(0.05, 0.25)
    omega, mass, pairing = plain_sums(modes, mu_star, equations(modes, mu_star).critical_temperature(), 300)
    matrix = pairing / omega / (1 + mass.sum(axis=1) / omega)[:, None]
    assert np.linalg.eigvals(matrix).real.max() == pytest.approx(1, abs=2e-5)


def test_the_gap_is_that_of_plain_iteration_and_its_edge_that_of_a_rational_fit():
    modes, found = [(1.0, 2.0)], equations([(1.0, 2.0)], 0.1).solve()
    omega, mass, pairing = plain_sums(modes, 0.1, 0.025, 700)
    gap = np.ones(700)
    for _ in range(120):
        energy = np.hypot(omega, gap)
        gap = pairing @ (gap / energy) / (1 + mass @ (omega / energy) / omega + 2 / omega[-1] ** 2)  # with Z's tail
    x, low = omega[:16] ** 2, gap[:16]
    powers = np.vander(x, 5, increasing=True)
    fit = np.linalg.lstsq(np.hstack([powers, -low[:, None] * powers[:, 1:]]), low, rcond=1e-15)[0]

    def on_real_axis(y):
        return np.polyval(fit[4::-1], -(y**2)) / np.polyval([*fit[:4:-1], 1], -(y**2))

    assert found.matsubara_gap == pytest.approx(on_real_axis(0), rel=1e-4)
    assert found.gap == pytest.approx(scipy.optimize.brentq(lambda y: on_real_axis(y) - y, 0.1, 0.6), rel=2e-4)
    assert found.gap > 1.03 * found.matsubara_gap


def test_weak_coupling_has_the_ratio_and_the_exponent_of_bcs():
    solved, extrapolated = equations([(1.0, 0.11)]).solve(), equations([(1.0, 0.03)]).solve()
    assert 2 * solved.gap / solved.critical_temperature == pytest.approx(3.5278, abs=2e-4)
    for coupling, found in ((0.11, solved), (0.03, extrapolated)):  # Marsiglio, Phys. Rev. B 98, 024523 (2018)
        limit = 1.1339 / np.sqrt(np.e) * np.exp(-(1 + coupling) / coupling)
        assert found.critical_temperature / limit == pytest.approx(1, abs=0.5 * coupling)


def test_a_tiny_critical_temperature_is_extrapolated_well_and_ends_at_zero():
    direct, extrapolated = (equations([(1.0, 0.22)], 0.13, level).critical_temperature() for level in (FINE, ROUGH))
    assert FINE.coldest < direct < ROUGH.coldest
    assert extrapolated / direct == pytest.approx(1, abs=1e-4)
    assert equations([(1.0, 0.1)], 0.2).solve() == (0, 0, 0)


@pytest.mark.parametrize("count", [0.3, 3, 77.25, 1e9])
def test_the_rule_for_long_sums(count):
    _, m, weights = MatsubaraSums.of(2**10, 0.25, 6).up_to(count)
    whole = np.floor(count)
    exact = scipy.special.digamma(whole + 0.5) - scipy.special.digamma(0.5) + (count - whole) / (whole + 0.5)
    assert weights @ (1 / (m + 0.5)) == pytest.approx(exact, rel=1e-8)


def lines(*columns, form="{:16.7E}"):
    return "".join("".join(map(form.format, row)) + "\n" for row in np.column_stack(columns))


RUNNING = np.cumsum(ALPHA2F / OMEGA)
EPW_END = " Integrated el-ph coupling\n  #   0.18 0.2\n Phonon smearing (meV)\n  #  0.05 0.1\n Fermi window (eV) 0.4\n"
MATDYN = (
    "\n # Eliashberg function a2F (per both spin)\n #  frequencies in Rydberg  \n"
    " # DOS normalized to E in Rydberg: a2F_total, a2F(mode) \n\n"
    + lines(OMEGA / 13605.693, ALPHA2F, ALPHA2F / 4, 3 * ALPHA2F / 4)
    + "  lambda =  0.18  Delta =  3.7E-005\n"
)
SMEARINGS = "# E(THz)" + "     0.005" * 10 + "\n     0.055     0.060\n"
SMEARINGS += "".join(
    f"{omega / 4.135667697:10.6f}" + f"{2 * value:10.6f}" * 10 + f"\n{3 * value:10.6f}{value:10.6f}\n"
    for omega, value in zip(OMEGA, ALPHA2F, strict=True)
)
DECIMAL_COMMAS = lines(OMEGA / 0.123984198, ALPHA2F, form="{:.7f};").replace(".", ",")
FILES = {
    "matdyn": (MATDYN, {}, "Ry"),
    "alpha2f.x": (" # Frequency[Ry], a2F, DOS[Ry], PDOS\n" + lines(OMEGA / 13605.693, ALPHA2F, OMEGA, OMEGA), {}, "Ry"),
    "lambda.x, wrapped": (SMEARINGS, {"column": 12}, "THz"),
    "epw": (
        " w[meV] a2f and integrated 2*a2f/w for    2 smearing values\n"
        + lines(OMEGA, ALPHA2F, 2 * ALPHA2F, RUNNING, 2 * RUNNING, form="{:12.7f}")
        + EPW_END,
        {},
        "meV",
    ),
    "old epw": (lines(OMEGA, 2 * ALPHA2F, ALPHA2F) + EPW_END, {"column": 2}, "meV"),
    "spreadsheet": ("ω (cm-1);α²F;\r\n" + DECIMAL_COMMAS, {}, "cm⁻¹"),
    "bare, descending": (lines(OMEGA[::-1] / 1e3, ALPHA2F[::-1]), {"unit": "eV"}, "eV"),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file_is_read_in_its_unit(kind, tmp_path):
    text, options, unit = FILES[kind]
    (tmp_path / "a2f").write_text(text, "utf-8")
    found = _source(tmp_path / "a2f", options.get("column"), options.get("unit"))
    modes, warnings = _modes(found)
    assert modes.total == pytest.approx(LAMBDA, rel=1e-4)
    omega_log = np.exp(ALPHA2F / OMEGA @ np.log(OMEGA) / LAMBDA)
    assert modes.omega_log * in_mev(found.unit) == pytest.approx(omega_log, rel=1e-4)
    assert (found.unit, found.warnings + warnings) == (unit, [])


def test_the_unit_only_scales_the_result():
    of_arrays = analysis.eliashberg((OMEGA, 6 * ALPHA2F), unit="mev")
    plain = analysis.eliashberg((np.append([-1, 0], OMEGA / 15), np.append([0, 0], 6 * ALPHA2F)))
    assert "critical_temperature_kelvin" not in plain
    assert 15 * 11.6045 * plain.critical_temperature.item() == pytest.approx(
        of_arrays.critical_temperature_kelvin.item(), 1e-5
    )
    assert 15 * plain.gap.item() == pytest.approx(of_arrays.gap_mev.item(), rel=1e-5)
    assert 0 < of_arrays.critical_temperature_error < 1e-5 * of_arrays.critical_temperature
    assert of_arrays.cutoff == 260  # where the Gaussian has fallen to 10⁻⁶


def test_a_theory_gives_the_critical_temperature_of_its_mode():
    model = Holstein(omega0=0.05, g=1.5, hopping=0.05, spinful=True, unit="eV")
    result = theory.solve(model, density=0.7, temperature=50, k=0.0)
    found = analysis.eliashberg(result, 0.0)
    exact = equations([(0.05, result.eliashberg_lambda)]).critical_temperature()
    assert found.critical_temperature_kelvin.item() == pytest.approx(11604.5 * exact, rel=1e-3)
    with pytest.raises(InputError, match="no α²F"):
        analysis.eliashberg(theory.solve(model, k=0.0))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (lines(OMEGA, ALPHA2F), {}, "does not tell the unit"),
        ("# T = 300 K, smearing in eV\n" + lines(OMEGA, ALPHA2F), {}, "does not tell the unit"),
        (SMEARINGS, {}, "column=1 to 12"),
        (FILES["epw"][0], {"column": 3}, "from 1 to 2"),
        (MATDYN, {"unit": "meV"}, "they are in Ry"),
        (MATDYN, {"unit": "Hz"}, "unit = 'Hz'"),
        (MATDYN, {"cutoff": 1e-5}, "below ω_log"),
        (MATDYN, {"mu_star": -0.1}, "at least 0"),
        (2 * lines(OMEGA, ALPHA2F), {"unit": "K"}, "each once"),
        (lines(OMEGA, -ALPHA2F), {"unit": "K"}, "no weight"),
        (lines(OMEGA, np.where(OMEGA == 3, np.nan, ALPHA2F)), {"unit": "K"}, "row 6"),
        ("nothing", {}, "fewer than three rows"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_file_is_named(text, options, message, tmp_path):
    (tmp_path / "a2f").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        analysis.eliashberg(tmp_path / "a2f", **options)


def test_the_doubts_about_a_file(tmp_path):
    omega = np.arange(-4, 30) / 2
    values = 0.05 * np.exp(-(((omega - 15) / 3) ** 2)) + 0.002 - 0.006 * (omega == 5)
    (tmp_path / "a2f").write_text("# w (meV)\n" + lines(omega, values))
    assert read_alpha2f(tmp_path / "a2f").unit == "meV"
    warnings = analysis.eliashberg(tmp_path / "a2f").warnings
    assert warnings.count("This α²F is doubtful") == 4
    for words in ("cut off", "negative values", "negative frequencies", "does not vanish"):
        assert words in warnings
