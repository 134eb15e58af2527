"""ED at a finite temperature, and at many twists."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError, Stopped, ed, load, plot, qmc, run_job
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.product.assembly import local_matrix
from holstein_hpc.ed.product.operators import MatrixFree
from holstein_hpc.ed.thermal.mobility import conductivity, with_mobility
from holstein_hpc.ed.thermal.propagation import Propagator
from holstein_hpc.ed.thermal.resources import frequency_window
from holstein_hpc.ed.thermal.trace import ThermalAverages
from holstein_hpc.greens import kpm, time_series
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.workflow.job import Job, parse
from holstein_hpc.workflow.run import run_one
from tests.brute_force import BruteForce
from tests.models import BREATHING, CHIRAL_CHAIN, LOPSIDED, cell_of
from tests.support import assert_within_errors, holstein, reference, write
from tests.workflow.test_checkpoints import stop_after

RING = "[model]\nsites = 3\nomega0 = 2.0\ng = 0.4\n[ed]\nmax_phonons = 4\nmoments = 32\n"
JOBS = {
    "empty": RING + "electrons = 0\nbeta = 1.0\n",
    "thermal": RING + "electrons = 1\nbeta = 1.0\nconductivity = true\n",
    "twists": RING + "electrons = 1\ntwists = 4\n",
    "open": RING.replace("[ed]", 'boundary = "open"\nhubbard_v = 1.0\n[ed]').replace("= 4", "= 2")
    + "electrons = 1\nbeta = 1.0\n",
    "thermal twists": RING + "electrons = 0\ntwists = 3\nbeta = 1.0\n",
}


def under_gaussian(moments, omega, width):
    """Return (A⁺, A⁻) from the moments with no kernel, which is exact once they resolve the width."""
    found = []
    for rows, centre, sign in ((moments.plus, moments.centre_plus, 1), (moments.minus, moments.centre_minus, -1)):
        count = rows.shape[-1]  # Chebyshev–Gauss quadrature turns the moments into as many poles
        x, weights = np.cos(np.pi * (np.arange(count) + 0.5) / count), scipy.fft.dct(rows, type=3).T / count
        poles = centre + moments.half_width * x + sign * moments.rungs[:, None]
        found.append((np.tensordot(gaussian(omega[:, None, None] - poles, width), moments.ladder, (1, 0)) @ weights).T)
    return found


def gaussian(x, width):
    return np.exp(-((x / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width


@pytest.mark.sampled("0")
@pytest.mark.parametrize("index", [0, 1])
def test_reference_spectra(index):
    case = reference("warm")[index]
    result = ed.solve(Holstein(**case["model"]), case["electrons"], (16, 12)[index], beta=case["beta"], moments=400)
    for ours, name in zip(
        under_gaussian(result.moments, np.array(case["omega"]), 0.3), ("a_plus", "a_minus"), strict=True
    ):
        if name in case:
            np.testing.assert_allclose(ours[: len(case[name])], case[name], atol=1e-3)
    np.testing.assert_allclose((result.a_plus + result.a_minus).sum(axis=1) * np.diff(result.omega)[0], 1, atol=1e-4)


@pytest.mark.long
def test_reference_current_and_no_plateau():
    case = reference("warm")[0]
    result = ed.solve(Holstein(**case["model"]), 1, 15, beta=1.0, conductivity=True, k=0, moments=72)
    optical, exact = result.conductivity, case["with_one_electron"]
    np.testing.assert_allclose(
        np.interp(exact["time"], optical.time, optical.current_correlation), exact["current_correlation"], atol=1e-3
    )
    assert result.kinetic_energy == pytest.approx(exact["kinetic_energy"], abs=1e-5)
    assert any("plateau" in text for text in result.warnings)


def test_the_line_shape_of_one_site():
    """At t = 0, line n has the weight e^{−g²(2N + 1)} I_n(2g²√(N(N + 1))) e^{nβω/2}."""
    result, omega, n = (
        ed.solve(Holstein(2, 1.0, g=0.8, hopping=0.0), 0, 24, beta=1.5),
        np.linspace(-4, 5, 37),
        np.arange(-15, 20),
    )
    filled = 1 / np.expm1(1.5)
    lines = np.exp(-0.64 * (2 * filled + 1) + 0.75 * n) * scipy.special.iv(n, 1.28 * np.sqrt(filled * (filled + 1)))
    np.testing.assert_allclose(
        under_gaussian(result.moments, omega, 0.3)[0][0], gaussian(omega[:, None] - n + 0.64, 0.3) @ lines, atol=1e-5
    )
    assert result.energy == pytest.approx(2 * filled)


SMALL = {
    "spin": (Holstein(2, 2.0, g=0.4, spinful=True, hubbard_u=1.5), (1, 1), 8),
    "bond": (Holstein(3, 3.0, g=0.15, coupling="bond", twist=0.3), 1, 5),
    "peierls": (Holstein(3, 3.0, g=0.1, coupling="peierls", twist=1), 2, 5),
    "lopsided": (Holstein(1, 3.0, g=0.3, cell=LOPSIDED, phonon_hopping=0.3, coupling_range=[0.2]), 1, 6),
    "honeycomb": (Holstein([2, 1], 3.0, g=0.25, lattice="honeycomb"), 2, 5),
    "open with V": (Holstein(3, 3.0, g=0.25, boundary="open", hubbard_v=-1.0), 2, 5),
    "flux": (Holstein(3, 3.0, g=0.2, cell=CHIRAL_CHAIN, coupling=BREATHING), 1, 5),
    "acoustic": (Holstein(3, 2.5, g=0.1, coupling="acoustic", hubbard_v=0.5, twist=1), 2, 5),
}


@pytest.mark.sampled("spin", "lopsided")
@pytest.mark.parametrize("name", SMALL)
def test_against_brute_force(name):
    (model, filling, cutoff), beta, omega = SMALL[name], 0.9, np.linspace(-6, 6, 25)
    result, brute = (
        ed.solve(model, filling, cutoff, beta=beta, conductivity=True, moments=160),
        BruteForce(model, cutoff + 1),
    )
    exact, levels = brute.thermal(beta, 0.0, numbers=[filling]), brute.levels(filling)[0]
    for observable in exact.keys() & {"kinetic_energy", "double_occupancy", "energy"}:
        assert getattr(result, observable) / (model.volume if observable == "energy" else 1) == pytest.approx(
            exact[observable], abs=1e-4
        )
    weights, optical = scipy.special.softmax(-beta * levels), result.conductivity
    costs, squares = levels[:, None] - levels, np.abs(brute.currents(filling)) ** 2 * weights
    for index in (0, 30, 90):
        assert optical.current_correlation[index] == pytest.approx(
            (squares * np.cos(costs * optical.time[index])).sum(), abs=1e-3
        )
    assert optical.regular_weight == pytest.approx(
        np.pi / model.volume * (squares * np.tanh(beta * costs / 2 + 1e-30) / (costs + 2e-30 / beta)).sum(), rel=1e-3
    )
    fewer = (filling[0] - 1, filling[1]) if model.spinful else filling - 1
    poles = levels - brute.levels(fewer)[0][:, None] - result.moments.rungs[:, None, None]
    for k, ours in zip(model.hamiltonian.momenta(), under_gaussian(result.moments, omega, 1.0)[1], strict=True):
        squares = np.mean(
            [np.abs(brute.plane_wave_creator(k, fewer, orbital=a).T) ** 2 for a in range(model.hamiltonian.orbitals)],
            axis=0,
        )
        heavy = squares * weights > 1e-9
        expected = (
            gaussian(omega[:, None, None] - poles[:, heavy], 1.0) @ (squares * weights)[heavy] @ result.moments.ladder
        )
        np.testing.assert_allclose(ours, expected, atol=5e-4)


@pytest.mark.parametrize("electrons", [0, 1])
def test_a_very_low_temperature_gives_the_ground_state(electrons):
    model, omega = Holstein(3, 2.0, g=0.4), np.linspace(-6, 6, 25)
    thermal, ground = (ed.solve(model, electrons, 8, moments=128, k=1, beta=beta) for beta in (40.0, None))
    assert thermal.energy == pytest.approx(ground.energy, abs=1e-6)
    np.testing.assert_allclose(*(under_gaussian(one.moments, omega, 0.8) for one in (thermal, ground)), atol=1e-4)


@pytest.mark.long
def test_through_the_kernel_it_is_the_worm_at_low_density():
    model, beta, mu = Holstein(4, 1.0, g=0.6), 1.5, -8.0
    result = ed.solve(model, 0, 12, beta=beta, moments=2048)
    worm = qmc.solve(model, beta, 20_000, mu=mu, dtau=0.25, sampler="worm", seed=1)
    shown = np.abs(result.omega) < 9
    kernel = np.exp(-np.outer(result.omega[shown] - mu, worm.tau)) / (
        1 + np.exp(-beta * (result.omega[shown, None] - mu))
    )
    expected = result.a_plus[:, shown] @ kernel * np.diff(result.omega)[0]
    assert_within_errors(worm.green, expected, 0.01 * expected)


def test_random_states_state_their_error():
    model = Holstein(4, 3.0, g=0.2, spinful=True, hubbard_u=2.0)
    exact, noisy = (ed.solve(model, 4, 2, beta=0.7, moments=0, trace_states=states) for states in (None, 7))
    assert exact.trace_error is None
    assert any("7 random states are too few" in text for text in noisy.warnings)
    assert not any("too few" in text for text in exact.warnings)
    for name, error in noisy.trace_error.items():
        assert 0 < abs(getattr(noisy, name) - getattr(exact, name)) < 4 * error


@pytest.mark.long
def test_auto_follows_the_spectra_and_the_errors_hold():
    model, omega = Holstein(4, 2.0, g=0.5), np.linspace(-8, 8, 801)
    found = ed.solve(model, 0, "auto", beta=1.0, k=0, moments=2000)
    higher, larger = (
        ed.solve(one, 0, cutoff, beta=1.0, k=0, moments=2000)
        for one, cutoff in ((model, found.max_phonons + 6), (Holstein(8, 2.0, g=0.5), 5))
    )
    ours, *others = (under_gaussian(one.moments, omega, 0.1)[0] for one in (found, higher, larger))
    by_cutoff, by_size = (0.02 * np.abs(ours - other).sum() for other in others)
    assert by_cutoff < 1.5 * found.truncation_error <= 0.015
    assert by_size / 3 < found.finite_size_error[0] < 3 * by_size


@pytest.mark.sampled("0.5")
@pytest.mark.parametrize("twist", [0.0, 0.25, 0.5, 0.75, 1.0])
def test_the_finite_size_error_holds_at_every_twist_and_warns(twist):
    small = ed.solve(Holstein(4, 1.0, g=0.35, twist=twist), 0, 4, beta=3.0, moments=500)
    same_k = np.rint(small.k * 16 / np.pi).astype(int) % 32
    large = ed.solve(Holstein(32, 1.0, g=0.35), 0, 2, beta=3.0, moments=500, k=same_k.tolist())
    broadening = small.finite_size_broadening
    z = np.arange(-8, 8, 0.02) + 1j * broadening
    ours, theirs = ((1 / one.moments.expansion(broadening).inverse_green(z)).imag / np.pi for one in (small, large))
    distance = 0.02 * np.abs(ours - theirs[np.argsort(np.argsort(same_k))]).sum(axis=1)
    assert (distance < small.finite_size_error).all()
    assert small.finite_size_error.max() < 3 * distance.max()
    assert any("The finite-size error is large" in text for text in small.warnings)


def test_free_electrons_have_no_mobility_and_no_finite_size_error():
    result = ed.solve(Holstein(5, 3.0, g=0.0), 1, 0, beta=1.0, conductivity=True, moments=400)
    assert any("no plateau" in text for text in result.warnings)
    optical, k = result.conductivity, 2 * np.pi * np.arange(5) / 5
    assert np.isnan([optical.mobility, optical.mobility_error]).all()
    squared_velocity = np.average(4 * np.sin(k) ** 2, weights=np.exp(2 * np.cos(k)))  # all of it is the Drude peak
    assert optical.ac_mobility.sum() * np.diff(optical.omega)[0] == pytest.approx(np.pi / 2 * squared_velocity, rel=0.1)
    assert result.finite_size_error.max() < 0.01


@pytest.mark.parametrize(
    ("correlation", "twisted", "mobility"),
    [
        (lambda t: np.exp(-(t**2)), 1.0, np.sqrt(np.pi)),
        (lambda t: np.exp(-(t**2)), 1.04, np.sqrt(np.pi)),
        (lambda t: np.exp(-(t**2)), 1.2, np.nan),
        (lambda t: np.exp(-(t**2)) + 0.2, 1.0, np.nan),
        (lambda t: np.exp(-(t**2)) + 0.3 * np.cos(1.5 * t), 1.0, np.nan),
    ],
    ids=["flat", "small twist", "large twist", "ballistic", "oscillating"],
)
def test_the_mobility_is_a_plateau_of_the_integral_or_nothing(correlation, twisted, mobility):
    model, beta, count = Holstein(4, 1.0, g=1.0).hamiltonian, 2.0, 400
    time = np.arange(time_series.samples_for(count)) * np.pi / frequency_window(model, beta)[1]
    own, other = (
        ThermalAverages({"current": one * correlation(time), "optical_sum": 1.0}, None) for one in (1, twisted)
    )
    optical, warnings = with_mobility(conductivity(model, beta, count, own), model, beta, own, own, other)
    assert optical.mobility == pytest.approx(mobility, rel=1e-3, nan_ok=True)
    assert optical.mobility_error == pytest.approx((twisted - 1) * mobility, abs=1e-3, nan_ok=True)
    assert ["no plateau" in text for text in warnings] == ([True] if np.isnan(mobility) else [])


@given(st.lists(st.floats(-0.7, 0.7), min_size=1, max_size=4), st.integers(8, 200))
def test_moments_follow_from_a_series_in_time_and_move_to_a_wider_interval(poles, count):
    x = np.array(poles)
    series = np.exp(-1j * np.pi * np.outer(np.arange(time_series.samples_for(count)), x)).mean(axis=1)
    exact, damping = (
        np.cos(np.outer(np.arange(count), np.arccos(x))).mean(axis=1),
        kpm.jackson_factors(count, count),
    )
    np.testing.assert_allclose(time_series.moments_of(series, count) * damping, exact * damping, atol=2e-3)
    wider = np.cos(np.outer(np.arange(count), np.arccos((x - 0.2) / 1.5))).mean(axis=1)
    np.testing.assert_allclose(kpm.rescaled(exact, (0, 1), (0.2, 1.5)), wider, atol=1e-9)


@pytest.mark.sampled("ring")
@pytest.mark.parametrize(
    ("keys", "twists"),
    [({"sites": 4}, 5), ({"sites": 3, "twist": 0.1}, 2), ({"sites": 2, "lattice": "square"}, [2, 3])],
    ids=["ring", "turned", "square"],
)
def test_twists_are_the_separate_runs_side_by_side(keys, twists):
    result, omega = (
        ed.solve(Holstein(omega0=2.0, g=0.4, **keys), 2, 4, twists=twists, moments=160),
        np.linspace(-8, 8, 17),
    )
    ours, cells = (
        np.array(under_gaussian(result.moments, omega, 1.0)),
        Holstein(omega0=2.0, g=0.4, **keys).hamiltonian.supercell.cells,
    )
    assert len(result.k) == len(result.twist) == len(result.finite_size_error) == cells * np.prod(twists)
    vectors = result.k.reshape(len(result.k), -1)
    sides = keys["sites"] * np.ravel(twists)  # together they are the momenta of a lattice with these sides
    steps = (vectors - np.pi * keys.get("twist", 0) / keys["sites"]) * sides / (2 * np.pi)
    np.testing.assert_allclose(steps, np.rint(steps), atol=1e-9)
    indices = list(map(tuple, np.rint(steps).astype(int) % sides))
    assert sorted(indices) == list(np.ndindex(*sides))
    if len(sides) == 1:
        assert (np.diff(result.k) > 0).all()
    for twist, energy in zip(result.twists, result.energy_by_twist, strict=True):
        model = Holstein(omega0=2.0, g=0.4, **keys | {"twist": twist.tolist()})
        alone, rows = ed.solve(model, 2, 4, moments=160), (result.twist == twist).reshape(len(result.k), -1).all(axis=1)
        indices = model.hamiltonian.supercell.nearest_momentum(result.k[rows].reshape(cells, -1))[0]
        assert energy == pytest.approx(alone.energy, abs=1e-8)
        np.testing.assert_allclose(
            ours[:, rows], np.array(under_gaussian(alone.moments, omega, 1.0))[:, indices], atol=1e-5
        )


@pytest.mark.sampled("empty", "thermal", "open")
@pytest.mark.parametrize("name", JOBS)
def test_stops_estimate_show_and_picture(cli, name):
    for stops in range(300):  # noqa: B007
        with contextlib.suppress(Stopped):
            run_one(Job.from_toml(JOBS[name]), Path("out.h5"), Alone(), stop_after(23))
            break
    resumed, whole = load("out.h5").ed, run_job(parse(JOBS[name]), "whole.h5").ed
    assert stops > 1
    np.testing.assert_allclose(resumed.a_plus, whole.a_plus, atol=1e-6)
    assert "finite_size_error" in cli("show", "out.h5").out
    assert "Dimension" in cli("estimate", write(Path("job.toml"), JOBS[name])).out
    assert all(axes.has_data() for axes in plot("out.h5", kind="auto,stack,dispersion,dos").axes)
    cli("maxent", "out.h5")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "ranks", "how"),
    [("thermal", 3, "auto"), ("thermal", 2, 2), ("empty", 2, 2), ("twists", 2, "auto"), ("thermal twists", 3, "auto")],
)
def test_on_several_ranks(tmp_path, name, ranks, how):
    text = JOBS[name].replace("max_phonons = 4", "max_phonons = 2").replace("moments = 32", "moments = 12")
    holstein("run", write(tmp_path / "job.toml", text), f"--set=ed.ranks_per_sector={how}", ranks=ranks, cwd=tmp_path)
    found, expected = load(tmp_path / "job.h5").ed, run_job(parse(text), tmp_path / "whole.h5").ed
    assert found.energy == pytest.approx(expected.energy, abs=1e-9)
    np.testing.assert_allclose(found.a_plus, expected.a_plus, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"beta": 1.0, "response": True}, "qmc.response"),
        ({"beta": 1.0, "momentum": 0}, "all sectors"),
        ({"beta": 1e4}, "ground state"),
        ({"trace_states": 4}, "ed.beta"),
        ({"twists": 4, "conductivity": True}, "scan model.twist"),
        ({"twists": [2, 2]}, "one number"),
    ],
)
def test_what_does_not_combine_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        ed.solve(Holstein(3, 1.0, g=1.0), 1, 2, **options)


def test_twists_give_a_warning_once():
    model = Holstein(4, 0.5, g=1.5)
    found = ed.solve(model, 1, 6, twists=4, moments=16)
    each = [ed.solve(Holstein(4, 0.5, g=1.5, twist=turn), 1, 6, moments=16) for turn in (0, 0.5, 1)]
    errors, (warning,) = [one.truncation_error * len(one.warnings) for one in each], found.warnings
    assert f"{each[np.argmax(errors)].energy_truncation_error:.1e} too high" in warning
    assert warning.endswith(f"twist = {np.argmax(errors) / 2}.")


@pytest.mark.parametrize("at_once", [1, 3, 8, 24])
def test_stretches_of_any_length_follow_the_exact_evolution(at_once):
    model = Holstein(3, 1.0, g=0.8).hamiltonian
    sector = Sector(model, (1,), 1, PhononSpace(PhononBasis.for_cutoff(model, 5), Alone()))
    propagator, track = Propagator(MatrixFree(sector), sector), np.zeros((2, 1, sector.size))
    sector.add_noise(track[0, 0], 1)
    start = track[0, 0].copy()
    for count in [at_once] * (50 // at_once) + [50 % at_once] * bool(50 % at_once):
        track = propagator.evolved(track, 0.3, count)
    matrix = local_matrix(sector).toarray() - propagator.centre * np.eye(sector.size)
    np.testing.assert_allclose([1, 1j] @ track[:, -1], scipy.linalg.expm(-15j * matrix) @ start, atol=1e-8)


def test_converged_spectra_do_not_hide_an_unknown_error_of_the_energy():
    bonds = (0, 0, [-2], -0.00645), (1, 1, [-2], -0.02733), (0, 0, [-1], 0.03)
    cell = cell_of([[0.8]], [[0.0], [0.0]], *bonds, energies=[0.02502, 0.0102])
    keys = {"coupling_range": [0.278, 0.428], "phonon_hopping": -0.000936, "hubbard_v": -0.02016}
    model = Holstein(1, 0.02217, g=2.24, twist=1, cell=cell, **keys)
    found = ed.solve(model, 1, "auto", temperature=0.0204, moments=32)
    assert abs(found.energy + 0.9602143824) < 3 * found.energy_truncation_error < 3e-3  # by brute force
