"""The worm is tested against exact results, with no allowance for a time step."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from holstein_hpc import Holstein, maxent, polaron, qmc
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.qmc.worm import sampler
from holstein_hpc.qmc.worm.global_updates import flip_loops, mirror_ranges
from holstein_hpc.qmc.worm.lines import Couplings, Lines
from holstein_hpc.qmc.worm.observables import Observables
from holstein_hpc.qmc.worm.updates import WORM
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.runtime.records import Estimate
from tests.brute_force import BruteForce
from tests.support import WORM_CURRENT, assert_agree, assert_within_errors, part_of, reference

CASES = [case | point for case in reference("thermal") for point in case["points"]] + reference("thermal_hard")


def worm(model, beta, samples, **options):
    return qmc.solve(model, beta, samples, sampler="worm", seed=1, **options)


@pytest.mark.sampled
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['omega0']}-{case['mu']}")
def test_reference_values(case):
    result = worm(
        Holstein(case["sites"], case["omega0"], g=case["g"]),
        case["beta"],
        12_000,
        mu=case["mu"],
        dtau=case["beta"] / 10,
    )
    for name in ("density", "kinetic_energy"):
        assert_within_errors(getattr(result, name), case[name], ceiling=0.003)  # one ring is nearly empty
    assert_within_errors(part_of(result.green, np.s_[: len(case["green"])]), case["green"])
    np.testing.assert_allclose(result.green.mean[:, 0] + result.green.mean[:, -1], 1, atol=1e-10)
    assert not result.green.trotter_error.any()


@pytest.mark.sampled
@pytest.mark.parametrize(
    "model",
    [
        Holstein(3, 2.0, g=0.8, boundary="antiperiodic"),
        Holstein(4, 2.0, g=0.7, boundary="antiperiodic"),
        Holstein(2, 2.0, g=0.7, dimensions=2, hopping=0.5),
    ],
)
def test_brute_force(model):
    result = worm(model, 2.0, 20_000, mu=-1.6, dtau=0.25, conductivity=True)
    for name, values in BruteForce(model, 7).thermal(2.0, -1.6, result.tau).items():
        assert_within_errors(getattr(result, name), values, ceiling=WORM_CURRENT * (name == "current_correlation"))


def test_the_current_of_pairs_of_hops_with_a_known_distribution():
    """Where opposite hops lie τ apart with a cubic density, the estimator gives that cubic, up to both ends."""
    observables = Observables(
        Holstein(4, 1.0, g=0.5).hamiltonian, QMCSettings(2.0, 64, mu=0.0, dtau=0.25, conductivity=True)
    )
    count = observables.current_times
    tau = np.arange(count) * 2.0 / count
    pairs = -(1 + (tau - 1) ** 2) * 2.0**2 * 4 / count + 7 * (tau == 0)  # each hop also pairs with itself
    found = observables._current_correlation(np.fft.rfft(pairs).real[None])
    np.testing.assert_allclose(found[0], 1 + (np.linspace(0, 2, 9) - 1) ** 2, atol=1e-10)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("sites", "dimensions", "boundary"), [(12, 1, "periodic"), (3, 2, "antiperiodic"), (3, 3, "periodic")]
)
def test_free_electrons(sites, dimensions, boundary):
    model = Holstein(sites, 1.0, g=0.0, dimensions=dimensions, boundary=boundary)
    mu = -2.0 * dimensions
    result, energies = worm(model, 1.0, 8000, mu=mu, dtau=0.25), model.hamiltonian.dispersion()[:, None] - mu
    assert_within_errors(result.green, np.exp(-result.tau * energies) * expit(energies))


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("omega0", "beta", "mu"), [(1.0, 8.0, -1.2), (100.0, 10.0, -100.1), (1.0, 10.0, -5.0), (1.0, 10.0, 3.0)]
)
def test_atomic_limit_also_at_huge_frequency_and_when_empty_or_full(omega0, beta, mu):
    result = worm(Holstein(4, omega0, g=1.0, hopping=0), beta, 6000, mu=mu, dtau=beta / 8)
    energy, tau = -omega0 - mu, result.tau
    cloud = np.expm1(-omega0 * tau) * np.expm1(-omega0 * (beta - tau)) / np.expm1(-beta * omega0)
    exact = np.exp(cloud - tau * energy) * expit(beta * energy)
    assert_within_errors(Estimate(result.local_green.mean / exact, result.local_green.error / exact), 1, 1e-9, 0.4)


@given(st.integers(2, 4), st.integers(1, 2), st.booleans(), st.floats(0.2, 3), st.integers(0, 99))
def test_world_lines_stay_whole(sites, dimensions, spinful, omega0, seed):
    model = Holstein(sites, omega0, g=0.9, dimensions=dimensions, spinful=spinful, hubbard_u=1.0 * spinful)
    walker = sampler.Worm(model.hamiltonian, QMCSettings(2.0, 4, mu=-1.0, bins=2, warmup=0, seed=seed), Alone(), 0)
    walker.restart(-1.0)
    walker.advance(4, 4)
    chain = walker._chains[0]
    for site, count in enumerate(chain.counts):
        assert (np.diff(chain.numbers[site, :count, 0]) > 0).all()
        for spin in range(model.hamiltonian.spins):
            steps = chain.labels[site, :count, 0][chain.labels[site, :count, 1] == spin]
            assert (steps == -np.roll(steps, 1)).all()


@pytest.mark.long
def test_too_brief_a_warm_up_ends_with_a_warning():
    options = {"density": 0.1, "dtau": 1.0, "bins": 4, "warmup": 4, "chains": 2}
    warnings = worm(Holstein(8, 0.4, lambda_=1.0), 32.0, 16, **options).warnings
    assert any("too brief" in text and "--set qmc.warmup=" in text for text in warnings)


@pytest.mark.long
def test_it_agrees_with_hybrid_monte_carlo_on_a_long_ring():
    model = Holstein(32, 0.4, lambda_=1.0)
    runs = (
        worm(model, 8.0, 20_000, mu=-2.3),
        qmc.solve(model, 8.0, 3000, mu=-2.3, sampler="hmc", trotter="extrapolate", seed=1),
    )
    assert runs[0].sign.mean == 1
    for name in ("density", "kinetic_energy", "energy", "structure_factor", "local_green"):
        assert_agree(*(getattr(run, name) for run in runs))


@pytest.mark.long
def test_a_nearly_empty_ring_has_the_polaron():
    model, mu = Holstein(16, 1.0, g=1.0), -3.2
    exact, result = polaron.solve(model, k=[0.0], moments=0), worm(model, 20.0, 20_000, mu=mu, dtau=2.0)
    late = np.s_[4:9]
    assert_within_errors(
        part_of(result.green, (0, late)), exact.weight * np.exp((mu - exact.energy) * result.tau[late])
    )
    assert (result.green.error[0, late] < 0.03 * result.green.mean[0, late]).all()


@pytest.mark.long
def test_maximum_entropy_finds_a_faint_band_in_ten_decades():
    model = Holstein(4, 1.0, g=2.5, hopping=0)
    sampled = worm(model, 40.0, 20_000, mu=-6.65, dtau=0.2)
    assert sampled.local_green.mean.min() < 2e-9
    result = maxent.from_qmc(model, sampled, mock_runs=0)
    band = np.abs(result.omega - 0.4) < 0.3
    assert result.dos[band].sum() * (result.omega[1] - result.omega[0]) == pytest.approx(np.exp(-6.25), rel=0.15)


def test_a_sign_problem_is_reported_early(caplog):
    result = worm(Holstein(4, 1.0, g=0.3, dimensions=2), 4.0, 512, mu=-0.5)
    assert "sign problem: after" in caplog.text
    assert any("sign" in text for text in result.warnings)


def test_the_reference_with_v():
    (case,) = reference("terms_thermal")
    result = worm(Holstein(**case["model"]), case["beta"], 12_000, mu=case["mu"], dynamic=False)
    for name in ("density", "energy", "density_correlation"):
        assert_within_errors(getattr(result, name), case[name], 1e-4)


def closed_lines(model, beta, mu, count):
    """Yield paths of an equilibrated chain, as the arguments of the updates that need its worm closed."""
    walker = sampler.Worm(model.hamiltonian, QMCSettings(beta, 4 * count, mu=mu, bins=2, warmup=20, seed=1), Alone(), 0)
    walker.restart(mu)
    walker.advance(20, 1)  # the warm-up
    for index in range(count):
        walker.advance(24, 4 * index + 4)
        chain = walker._chains[0]
        lines = Lines(chain.numbers, chain.labels, chain.counts, chain.filled)
        yield lines, Couplings(*walker._couplings), walker._tables._replace(mirror_tries=1), chain.worm.view(WORM)


def log_weight_of(lines, model, beta, mu):
    """Return ln w by its formula, pair by pair. The updates below keep the number of hops."""
    total = 0.0
    for site, count in enumerate(lines.counts):
        times, (sigmas, spins) = lines.numbers[site, :count, 0], lines.labels[site, :count, :2].T
        first = [
            sigmas[spins == spin][0] < 0 if spin in spins else lines.filled[site, spin]
            for spin in range(model.hamiltonian.spins)
        ]
        filled = np.array([start + np.cumsum([0, *sigmas * (spins == spin)]) for spin, start in enumerate(first)])
        lengths, gaps = np.diff([0, *times, beta]), model.omega0 * np.abs(np.subtract.outer(times, times))
        kernel = (np.exp(-gaps) + np.exp(gaps - beta * model.omega0)) / -np.expm1(-beta * model.omega0)
        total += (mu + model.polaron_energy) * filled.sum(axis=0) @ lengths - model.g**2 / 2 * sigmas @ kernel @ sigmas
        total -= model.hamiltonian.effective_u * filled.prod(axis=0) @ lengths
    return total


def path_of(lines):
    events = b"".join(part[site, :count, :2].tobytes() for site, count in enumerate(lines.counts) for part in lines[:2])
    return events + (lines.filled * (lines.counts == 0)[:, None]).tobytes()


@pytest.mark.long
@pytest.mark.parametrize("update", [mirror_ranges, flip_loops], ids=["mirror", "loops"])
def test_a_global_update_obeys_detailed_balance(update):
    """Between two paths, it goes forth more often than back by the ratio of their weights."""
    spinful, compiled = (
        update is flip_loops,
        numba.njit(lambda lines, c, tables, worms: update(lines, c, tables, worms[0])),
    )
    g, beta, mu = (0.9, 2.0, -0.6) if spinful else (1.5, 4.0, -2.25)
    model = Holstein(2 if spinful else 6, 1.0, g=g, spinful=spinful, hubbard_u=1.2 * spinful)

    def ends(lines, others, tries):
        for _ in range(tries):
            compiled(moved := Lines(*(part.copy() for part in lines)), *others)
            yield moved

    gains, forth, back = [], [], []
    for start, *others in closed_lines(model, beta, mu, 400):
        weight = log_weight_of(start, model, beta, mu)
        for goal in (end for end in ends(start, others, 20) if path_of(end) != path_of(start)):
            if abs(gain := log_weight_of(goal, model, beta, mu) - weight) > 0.5:
                gains.append(gain)
                for counts, origin, other in ((forth, start, path_of(goal)), (back, goal, path_of(start))):
                    counts.append(sum(path_of(end) == other for end in ends(origin, others, 1500)))
                break
        if len(gains) == 40:
            break
    gains, forth, trips = np.array(gains), np.array(forth), np.add(forth, back)
    error = np.sum(trips * gains**2 * expit(gains) * expit(-gains)) ** -0.5  # of a factor on all the gains
    assert abs(gains @ (forth - trips * expit(gains))) * error**2 < 4 * error < 0.19
