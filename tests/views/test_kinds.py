"""Each kind of picture is drawn once, and what it shows is held against the result or against free electrons."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from holstein_hpc import Holstein, analysis, ed, maxent, mps, plot, polaron, qmc, theory
from holstein_hpc.views.plots.figure import KINDS
from tests.analysis.local_theory import local_result

CHECKS = {}
BAND = -2 * np.cos(np.pi * np.arange(4) / 3)  # of six sites, from 0 to π
SQUARE = Holstein(4, 2.0, g=0.1, coupling="bond", lattice="square", spinful=True)
PATH = [0, 4, 8, 9, 10, 5, 0]  # Γ, X, M and Γ on 4×4 cells


def checks(*kinds):
    return lambda check: CHECKS.update(dict.fromkeys(kinds, check))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_shows_its_data(kind):
    assert kind in CHECKS, "A new kind of picture needs a check here."
    CHECKS[kind](kind)


@cache
def free(electrons=3, hopping=1.0):
    return ed.solve(Holstein(6, 1.0, g=0.0, hopping=hopping), electrons, 0, moments=256)


@cache
def coupled():
    return ed.solve(Holstein(4, 1.0, g=0.5), 1, 4, moments=128, response=True, conductivity=True)


@cache
def sampled():
    return qmc.solve(SQUARE, 0.4, 16, mu=-1.0, warmup=4, bins=4, dtau=0.1, response=True, sampler="hmc", seed=1)


@cache
def chain():
    return mps.solve(Holstein(4, 1.0, g=0.0, boundary="open"), 1, resolution=0)


def drawn(kind, *results, **options):
    return plot(*results, kind=kind, **options).axes[0]


def peak(line):
    return line.get_xdata()[np.argmax(line.get_ydata())]


def lanes(axes, count):
    """The rows of a map, and their frequencies."""
    values, (low, high, *_) = np.asarray(axes.images[0].get_array()), axes.images[0].get_extent()
    return values[:: len(values) // count], np.linspace(low, high, values.shape[1])


def points(axes, index=0):
    return np.asarray(axes.containers[index].lines[0].get_ydata(), float)


@checks("auto", "stack")
def _(kind):
    lines = drawn(kind, free()).lines  # A⁻ at each k, and then A⁺
    assert_allclose([peak(lines[index]) for index in (0, 1, 6, 7)], BAND, atol=0.1)
    assert_allclose([np.ptp(lines[index].get_ydata()) for index in (2, 3, 4, 5)], 0, atol=1e-6)


@checks("map")
def _(kind):
    rows, omega = lanes(drawn(kind, free()), 4)
    assert_allclose(rows @ omega * (omega[1] - omega[0]), BAND, atol=0.01)


@checks("photoemission")
def _(kind):
    rows, omega = lanes(drawn(kind, free()), 4)
    assert_allclose(rows @ omega * (omega[1] - omega[0]), BAND * (BAND < 0), atol=0.01)


@checks("weights")
def _(kind):
    steps = [np.interp(0.5, line.get_ydata(), line.get_xdata()) for line in drawn(kind, free()).lines]
    assert_allclose(steps, BAND[[0, 1, 3]], atol=0.02)


@checks("dispersion")
def _(kind):
    assert_allclose(drawn(kind, free()).collections[1].get_offsets()[:, 1], BAND, atol=0.01)


@checks("self-energy")
def _(kind):
    real, imaginary = drawn(kind, coupled(), broadening=0.5, k=[1]).lines[:2]
    sigma = analysis.self_energy(coupled(), 0.5).sel(k=np.pi / 2, omega=real.get_xdata())
    assert_allclose(real.get_ydata() + 1j * imaginary.get_ydata(), sigma)


@checks("dos")
def _(kind):
    omega, values = drawn(kind, free()).lines[0].get_data()
    assert_allclose([(omega[1] - omega[0]) * values @ omega**power for power in range(3)], [1, 0, 2], atol=0.01)


@checks("overlay")
def _(kind):
    lines = drawn(kind, free(), free(hopping=0.5)).lines
    assert_allclose([peak(line) for line in lines[:8]], [*BAND, *BAND / 2], atol=0.1)


@checks("compare")
def _(kind):
    """Two Gaussians of the width σ that lie d apart differ by 2 erf(d/√8σ)."""
    axes = drawn(kind, free(), free(hopping=0.5), resolution=0.5)
    assert [text.get_text() for text in axes.texts[-6:]] == ["1.37", "0.77", "0.77"] * 2
    assert_allclose([peak(line) for line in axes.lines[:4] + axes.lines[6:10]], [*BAND, *BAND / 2], atol=0.3)


@checks("compare-map")
def _(kind):
    models = [Holstein(4, omega0, lambda_=coupling) for omega0 in (1.0, 2.0) for coupling in (0.0, 0.2)]
    pairs = [(ed.solve(model, 0, 3, moments=64), theory.solve(model, broadening=0.4)) for model in models]
    shown = drawn(kind, *(result for pair in pairs for result in pair), resolution=0.5).images[0].get_array()
    assert_allclose(shown.T.ravel(), [analysis.compare(*pair, resolution=0.5).max() for pair in pairs])
    assert shown[0].max() < 0.01 < shown[1].min()


@checks("observable")
def _(kind):
    results = [free(hopping=hopping) for hopping in (0.5, 1.0)]
    assert_allclose(points(drawn(kind, *results, observable="energy")), [-2, -4])


@checks("charge-map", "phonon-map")
def _(kind):
    assert_allclose(lanes(drawn(kind, coupled()), 3)[0], getattr(coupled().response, kind[:6])[:3], atol=1e-12)


@checks("charge-spectrum", "phonon-spectrum")
def _(kind):
    curve, values = drawn(kind, coupled()).lines[1].get_ydata() - 1, getattr(coupled().response, kind[:6])[1]
    is_uncut = curve < 0.9
    assert np.corrcoef(curve[is_uncut], values[is_uncut])[0, 1] == pytest.approx(1)


@checks("conductivity")
def _(kind):
    optical = coupled().conductivity
    assert_allclose(drawn(kind, coupled()).lines[0].get_data(), [optical.omega, optical.sigma])


@checks("current")
def _(kind):
    result = ed.solve(Holstein(3, 1.0, g=0.5), 1, 2, beta=2.0, moments=32, conductivity=True)
    optical = result.conductivity
    assert_allclose(drawn(kind, result).lines[0].get_data(), [optical.time, optical.current_correlation])


@checks("energies")
def _(kind):
    assert_allclose(points(drawn(kind, free(1)))[:4], BAND)


@checks("phonons")
def _(kind):
    assert_allclose([bar.get_height() for bar in drawn(kind, coupled()).patches], coupled().phonon_distribution)


@checks("band")
def _(kind):
    result = polaron.solve(Holstein(omega0=9.0, g=0.0), k=[0.0, 0.5, 1.0], moments=0)
    assert_allclose(drawn(kind, result).lines[0].get_data(), [[0, 0.5, 1], [-2, 0, 2]], atol=1e-9)


@checks("pair-distance")
def _(kind):
    """Two electrons with U = −3 share a site with the probability |U|/√(U² + 16)."""
    model = Holstein(omega0=9.0, g=0.0, spinful=True, hubbard_u=-3.0)
    assert points(drawn(kind, polaron.solve(model, electrons=2, k=[0.0], moments=0)))[0] == pytest.approx(0.6, abs=1e-3)


@checks("eliashberg")
def _(kind):
    result = theory.solve(Holstein(omega0=1.0, g=0.3), mu=0.0, beta=5.0, broadening=0.2, k=[0.0])
    spectrum, running = plot(result, kind=kind).axes
    outline = spectrum.collections[0].get_paths()[0].vertices
    assert outline[outline[:, 1].argmax(), 0] == pytest.approx(1, abs=0.05)
    assert running.lines[0].get_ydata()[-1] == pytest.approx(result.eliashberg_lambda, rel=0.02)


@checks("density")
def _(kind):
    assert_allclose(points(drawn(kind, chain())), 0.4 * np.sin(np.pi * np.arange(1, 5) / 5) ** 2, atol=1e-5)


@checks("entropy")
def _(kind):
    left = np.cumsum(0.4 * np.sin(np.pi * np.arange(1, 4) / 5) ** 2)
    assert_allclose(points(drawn(kind, chain())), -left * np.log(left) - (1 - left) * np.log(1 - left), atol=1e-5)


@checks("green")
def _(kind):
    assert_allclose(drawn(kind, sampled(), k=[9]).lines[0].get_data(), [sampled().tau, sampled().green.mean[9]])


@cache
def impurity(softened=0.8):
    return local_result(softened=softened)


@checks("local-phonon", "displacement")
def _(kind):
    lines = drawn(kind, impurity(), impurity(0.5)).lines[:2]
    assert_allclose([peak(line) for line in lines], [0.8, 0.5] if kind == "local-phonon" else [1, 1], atol=0.01)
    assert_allclose(lines[1].get_ydata().max(), 1 if kind == "local-phonon" else np.sqrt(0.25 / np.pi), rtol=0.01)


@cache
def started_from_theory():
    model, state = Holstein(4, 1.0, g=0.3), {"beta": 1.0, "mu": -0.5}
    data = qmc.solve(model, samples=64, warmup=8, sampler="hmc", seed=1, **state)
    approximate = theory.solve(model, broadening=0.2, k=[0.0], **state)
    return maxent.from_qmc(model, data, approximate, default_model="theory", mock_runs=0, points=60)


@checks("imaginary-time")
def _(kind):
    found = analysis.against_monte_carlo(started_from_theory())
    green, apart, imaginary, real = plot(started_from_theory(), kind=kind, k=[1]).axes
    assert_allclose([green.lines[0].get_ydata(), points(green)], [found.green[1], found.exact_green[1]])
    assert_allclose(points(apart), found.exact_green[1] - found.green[1])
    assert_allclose(real.lines[0].get_ydata() + 1j * imaginary.lines[0].get_ydata(), found.self_energy[1])
    assert_allclose(points(real) + 1j * points(imaginary), found.exact_self_energy[1])


@checks("default-model")
def _(kind):
    fitted, axes = started_from_theory(), drawn(kind, started_from_theory(), k=[1])
    for line, values in zip(axes.lines, (fitted.a[1], fitted.default_model[1]), strict=False):
        is_uncut = line.get_ydata() < 0.9
        assert np.corrcoef(line.get_ydata()[is_uncut], values[is_uncut])[0, 1] == pytest.approx(1, abs=1e-9)
    assert axes.texts[-1].get_text() == f"{fitted.default_model_distance[1]:.2f}"


@checks("residuals")
def _(kind):
    model = Holstein(2, 1.0, g=0.3)
    data = qmc.solve(model, 1.0, 64, mu=-0.5, warmup=8, sampler="hmc", seed=1)
    fitted = maxent.from_qmc(model, data, mock_runs=0, points=40)
    assert_allclose(drawn(kind, fitted, k=[1]).lines[0].get_data(), [fitted.fit.tau, fitted.fit.residuals[1]])


OBSERVED = ("occupation", "structure-factor", "spin-structure-factor", "bond-structure-factor", "charge-susceptibility")


@checks(*OBSERVED)
def _(kind):
    values = np.atleast_2d(getattr(sampled(), kind.replace("-", "_")).mean)
    assert_allclose(points(drawn(kind, sampled()), -1), values[-1, PATH])


def at_gamma_x_and_m(axes):
    return np.asarray(axes.images[0].get_array())[[180, 180, -20], [180, -20, -20]]


@checks(*(f"{name}-map" for name in OBSERVED))
def _(kind):
    values = np.atleast_2d(getattr(sampled(), kind.removesuffix("-map").replace("-", "_")).mean).mean(axis=0)
    assert_allclose(at_gamma_x_and_m(drawn(kind, sampled())), values[[0, 8, 10]])


@checks("fermi-surface")
def _(kind):
    assert_allclose(at_gamma_x_and_m(drawn(kind, sampled())), 0.4 / np.pi * sampled().green.mean[[0, 8, 10], 2])
