"""The approximations against plain sums, exact limits and sum rules, and against exact solvers at weak coupling."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

from holstein_hpc import Holstein, analysis, ed, polaron, theory
from holstein_hpc.theory import meshes, methods
from holstein_hpc.theory.settings import METHODS
from tests.models import BREATHING, CHIRAL_CHAIN, FLUX_LADDER, JAHN_TELLER, LOPSIDED, MIXED, SSH_BRANCHES, term
from tests.support import reference

COUPLINGS = {
    "site": {},
    "dispersion and range": {"phonon_hopping": 0.15, "coupling_range": [0.3]},
    "bond": {"coupling": "bond"},
    "peierls": {"coupling": "peierls"},
    "breathing": {"coupling": BREATHING},
    "mixed": {"coupling": MIXED},
    "flux ladder": {"cell": FLUX_LADDER},
    "chiral bonds": {"cell": CHIRAL_CHAIN, "coupling": [term(0, 0, 1.0, cell=[1]), term(0, 0, 0.7, cell=[2])]},
    "jahn-teller": JAHN_TELLER,
    "all at once": {"cell": LOPSIDED, "phonon_hopping": 0.1, "phonons": SSH_BRANCHES},
}


def sampled(omega, found, values):
    return np.interp(omega, found.omega, values)


@pytest.mark.parametrize("case", reference("theory"), ids=lambda case: case["method"])
def test_the_reference(case):
    keys = {key: case[key] for key in ("broadening", "beta", "density") if key in case}
    found = theory.solve(Holstein(**case["model"]), case["method"], k=case.get("k_over_pi", 0.0), **keys)
    if "a" in case:
        np.testing.assert_allclose([sampled(case["omega"], found, row) for row in found.a], case["a"], atol=1e-3)
    else:
        exact = np.array(case["self_energy"]["real"]) + 1j * np.array(case["self_energy"]["imag"])
        np.testing.assert_allclose(sampled(case["omega"], found, found.self_energy[0]), exact, atol=1e-3)
    if "bare_mu" in case:
        assert (found.bare_mu, found.hartree) == pytest.approx((case["bare_mu"], -found.density), abs=1e-3)
    assert found.grid_error < 0.003 and "approximation" in found.notes[0]


@pytest.mark.parametrize(("method", "energy"), [("self-consistent", -2.4126), ("dmft", -2.4657)])
def test_the_lowest_pole(method, energy):
    found = theory.solve(Holstein(omega0=1.0, g=1.0), method, k=0.0, broadening=0.03)
    assert found.energy[0] == pytest.approx(energy, abs=2e-4)
    assert np.pi * 0.03 * sampled(energy, found, found.a[0]) == pytest.approx(found.weight[0], rel=0.03)


@pytest.mark.parametrize("beta", [None, 0.7])
@pytest.mark.parametrize("method", ["cumulant", "dmft"])
def test_without_hopping_they_are_exact(method, beta):
    found = theory.solve(Holstein(omega0=0.8, g=1.5, hopping=0), method, beta=beta, k=0.0, broadening=0.07)
    bose, net = 1 / np.expm1(0.8 * beta) if beta else 1e-12, np.arange(-25, 40)
    weights = scipy.stats.skellam.pmf(net, 2.25 * (bose + 1), 2.25 * bose)
    exact = weights @ scipy.stats.cauchy.pdf(found.omega, 0.8 * (net[:, None] - 2.25), 0.07)
    assert np.abs(found.a[0] - exact).sum() * (found.omega[1] - found.omega[0]) < 1e-3
    assert found.warnings == []


@pytest.mark.parametrize(("g", "broadening"), [(1.5, 0.1), (1.5, 0.24), (4.0, None)])
def test_the_broadening_does_not_hide_the_pole_of_an_atom(g, broadening):
    found = theory.solve(Holstein(omega0=0.8, g=g, hopping=0), "dmft", k=0.0, broadening=broadening)
    assert (found.energy[0], found.weight[0]) == pytest.approx((-0.8 * g**2, np.exp(-(g**2))), rel=1e-6)


def test_the_band_of_a_small_polaron_is_the_lowest_peak_of_its_spectrum():
    """At k = π the default η hides the root in Re Σ. A has that pole all the same, as a Lorentzian on a smooth rest."""
    found = theory.solve(Holstein(omega0=1.0, g=2.0), "dmft", k=[0.0, 1.0])
    near = np.abs(found.omega + 4.3) < 0.25

    def peak(omega, energy, weight, *rest):
        return weight * scipy.stats.cauchy.pdf(omega, energy, found.broadening) + np.polyval(rest, omega + 4.3)

    fits = [scipy.optimize.curve_fit(peak, found.omega[near], a[near], [-4.3, 0.05, 0, 0, 0])[0] for a in found.a]
    assert found.energy == pytest.approx([fit[0] for fit in fits], abs=2e-4)
    assert found.weight == pytest.approx([fit[1] for fit in fits], rel=0.005)


@pytest.mark.parametrize(("method", "highest"), [("migdal", 3), ("self-consistent", 3), ("cumulant", 4), ("dmft", 4)])
def test_the_exact_moments(method, highest):
    """∫Aφ is −Im ∫G(z)φ(z)/π along ω + iη, for an analytic φ that is flat where A has weight."""
    model = Holstein(omega0=0.7, g=0.9)
    found = theory.solve(model, method, beta=1.5, k=0.3, broadening=0.4)
    z, green = found.omega + 0.4j, found.in_space.at(model.hamiltonian.unit_cell, found.k[:, None]).green[0]
    flat = (scipy.special.erf(z - z.real[0] - 4) - scipy.special.erf(z - z.real[-1] + 4)) / 2
    e, square, coth = -2 * np.cos(0.3 * np.pi), 0.63**2, 1 / np.tanh(1.5 * 0.35)
    fourth = e**4 + square * (coth * (0.49 + 3 * e**2 + 2) + 1.4 * e) + 3 * (square * coth) ** 2
    exact = [1, e, e**2 + square * coth, e**3 + square * (0.7 + 2 * e * coth), fourth]
    moments = [-(green * flat * z**power).sum().imag * (z[1] - z[0]).real / np.pi for power in range(5)]
    assert (np.abs(np.divide(moments, exact) - 1) < 1e-3).tolist() == [power <= highest for power in range(5)]


class Ring:
    """The Fan–Migdal self-energy with dense matrices, on a ring that an electron does not get around."""

    def __init__(self, model):
        self.model, supercell = model, model.supercell
        sites, bonds = np.arange(supercell.sites), supercell.bonds
        self.frequencies, self.vertices = [], []
        for branch in model.oscillators:
            frequencies, couplings = branch.modes_on(supercell)
            for omega, row in zip(frequencies[frequencies > 0], couplings.T[frequencies > 0], strict=True):
                matrix = np.zeros((supercell.sites,) * 2, complex)
                np.add.at(matrix, (bonds.start.ravel(), bonds.end.ravel()), row[len(sites) :] * bonds.phase.ravel())
                self.vertices.append(matrix + matrix.conj().T + np.diag(row[: len(sites)]))
                self.frequencies.append(omega)
        self.levels, self.states = np.linalg.eigh(supercell.hamiltonian())

    def fermi(self, beta, mu):
        return scipy.special.expit(-beta * (self.levels - mu))

    def self_energy(self, z, beta, filled):
        found = 0
        for omega, vertex in zip(self.frequencies, self.vertices, strict=True):
            bose, elements = 1 / np.expm1(beta * omega), vertex @ self.states
            poles = (bose + 1 - filled) / (z - self.levels - omega) + (bose + filled) / (z - self.levels + omega)
            found = found + elements * poles @ elements.conj().T
        return found

    def hartree(self, filled):
        density = self.model.spins * self.states * filled @ self.states.conj().T
        pairs = zip(self.frequencies, self.vertices, strict=True)
        return sum(-2 / omega * np.trace(vertex @ density).real * vertex for omega, vertex in pairs)

    def at(self, matrix, k):
        """Return the mean over the orbitals at that momentum."""
        supercell, orbitals = self.model.supercell, self.model.orbitals
        waves = np.exp(1j * k * supercell.positions[:, :1]) * np.tile(np.eye(orbitals), (supercell.cells, 1))
        return np.trace(waves.conj().T @ matrix @ waves) / supercell.sites


@pytest.mark.parametrize("name", COUPLINGS)
def test_migdal_at_a_density_is_the_fan_migdal_sum_on_a_ring(name):
    model, beta = Holstein(**{"sites": 40, "omega0": 1.1, "g": 0.4, "spinful": True} | COUPLINGS[name]), 1.5
    found, ring = theory.solve(model, density=0.7, beta=beta, k=[0.2, -0.7], broadening=0.7), Ring(model.hamiltonian)
    level = scipy.optimize.brentq(lambda mu: 2 * ring.fermi(beta, mu).mean() - 0.7, -9, 9)
    filled = ring.fermi(beta, level)
    static = ring.hartree(filled)
    assert found.bare_mu == pytest.approx(level, abs=2e-3)
    near, at, far = (ring.self_energy(level + 1j * eta, beta, filled) for eta in (0.699, 0.7, 0.701))
    on_axis = at - 0.35 * (far - near) / 0.002
    dressed = np.linalg.eigvalsh(ring.model.supercell.hamiltonian() + static + (on_axis + on_axis.conj().T) / 2)
    luttinger = scipy.optimize.brentq(lambda mu: 2 * scipy.special.expit(beta * (mu - dressed)).mean() - 0.7, -9, 9)
    assert found.mu == pytest.approx(luttinger, abs=2e-3)
    for index in np.searchsorted(found.omega, [-1.0, 0.0, 1.7]):
        z = found.omega[index] + 0.7j
        dynamic = ring.self_energy(z + level, beta, filled)
        green = np.linalg.inv(
            (z + found.mu) * np.eye(ring.model.volume) - ring.model.supercell.hamiltonian() - static - dynamic
        )
        for row, k in enumerate(found.k):
            assert found.self_energy[row, index] == pytest.approx(ring.at(dynamic, k), abs=1e-3)
            assert found.static_self_energy[row] == pytest.approx(ring.at(static, k).real, abs=1e-3)
            assert found.a[row, index] == pytest.approx(-ring.at(green, k).imag / np.pi, abs=1e-3)


def test_acoustic_phonons_give_the_fan_migdal_sum_on_a_ring():
    model = Holstein(60, 0.8, g=0.3, coupling="acoustic")
    found, ring = theory.solve(model, k=0.4, broadening=0.5), Ring(model.hamiltonian)
    for index in np.searchsorted(found.omega, [-2.0, 0.0, 1.5]):
        exact = ring.at(ring.self_energy(found.omega[index] + 0.5j, 400, 0), found.k[0])
        assert found.self_energy[0, index] == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("name", ["bond", "flux ladder", "chiral bonds"])
def test_the_self_consistent_one_is_a_fixed_point_on_a_ring(name):
    """At T = 0, Σ(z) needs G only one phonon further down."""
    model = Holstein(**{"sites": 30, "omega0": 1.0, "g": 0.5} | COUPLINGS[name])
    found, ring = theory.solve(model, "self-consistent", k=[0.4, -0.4], broadening=0.7), Ring(model.hamiltonian)
    index, exact = np.searchsorted(found.omega, 0.5), 0
    for phonons in range(12, 0, -1):
        z = (found.omega[index] + 0.7j - phonons) * np.eye(ring.model.volume)
        green = np.linalg.inv(z - ring.model.supercell.hamiltonian() - exact)
        exact = sum(vertex @ green @ vertex for vertex in ring.vertices)
    np.testing.assert_allclose(found.self_energy[:, index], [ring.at(exact, k) for k in found.k], atol=1e-3)


@pytest.mark.parametrize("in_k", [False, True])
def test_the_self_consistent_fermi_sea_is_that_at_matsubara_frequencies(in_k, monkeypatch):
    """At η = πT, the frequency ω = 0 is the first of those."""
    if in_k:
        monkeypatch.setattr(methods, "has_scalar_self_energy", lambda model: False)
    beta, level, frequencies = 40.0, -0.9, np.pi / 40 * (2 * np.arange(-1500, 1500) + 1)
    phonon, sigma = 2 * 0.6**2 / ((frequencies - frequencies[:, None]) ** 2 + 1) / beta, 0 * frequencies
    for _ in range(25):
        z = 1j * frequencies + level - sigma
        local = 1 / (z * np.sqrt(1 - 4 / z**2))
        sigma = phonon @ local.real + 1j * (phonon @ local.imag)
    density = 0.5 + local.real.sum() / beta + level * beta / (2 * np.pi**2 * 1500)  # with the tail of the sum
    mu = level - 2 * 0.6**2 * density
    for keys in ({"density": density}, {"mu": mu}):
        found = theory.solve(
            Holstein(omega0=1.0, g=0.6), "self-consistent", beta=beta, broadening=np.pi / beta, k=0.0, **keys
        )
        assert (found.mu, found.density) == pytest.approx((mu, density), abs=2e-3)
        assert sampled(0, found, found.self_energy[0]) == pytest.approx(sigma[1500], abs=1e-3)


@pytest.mark.sampled("site", "jahn")
@pytest.mark.parametrize("name", [*COUPLINGS, "honeycomb"])
def test_weak_coupling_gives_the_exact_polaron(name):
    keys = COUPLINGS.get(name, {"lattice": "honeycomb"})
    further = [branch | {"g": 0.03} for branch in keys.get("phonons", ())]
    model = Holstein(**keys | {"omega0": 1.5, "g": 0.05, "phonons": further})
    exact = polaron.solve(model, k=0.1, moments=0, tolerance=1e-7)
    for method in METHODS if name == "site" else METHODS[:3]:
        found = theory.solve(model, method, k=0.1, broadening=0.1)
        assert found.energy - found.bare_bands[:, 0] == pytest.approx(exact.energy - found.bare_bands[:, 0], rel=0.03)
        assert 1 - found.weight == pytest.approx(1 - exact.weight, rel=0.05)
        assert found.warnings == []


@pytest.mark.long
def test_weak_acoustic_phonons_give_the_exact_spectrum():
    model, free = (Holstein(14, 1.0, g=g, coupling="acoustic") for g in (0.12, 0.0))
    exact, bare = (ed.solve(chain, 0, 3, k=[2, 7], moments=128) for chain in (model, free))
    found = theory.solve(model, k=exact.k / np.pi, broadening=0.3)
    l1_error, effect = (analysis.compare(exact, result, resolution=0.6) for result in (found, bare))
    assert (l1_error < 0.15 * effect).all()


@pytest.mark.parametrize("coupling", ["site", "bond"])
def test_eliashbergs_lambda_on_a_chain(coupling):
    """Its Fermi surface has two points, and a bond couples by 2cos((k + k′)/2)."""
    model, k = Holstein(omega0=0.3, g=0.2, coupling=coupling, spinful=True), 0.35 * np.pi
    found = theory.solve(model, density=0.7, k=0.35, broadening=0.005)
    vertex = 1 if coupling == "site" else 2 * np.cos(k) ** 2 + 2
    assert found.eliashberg_lambda == pytest.approx(2 * 0.2**2 * 0.3 * vertex / (2 * np.pi * np.sin(k)), rel=1e-3)
    assert np.average(found.alpha2f_omega, weights=found.alpha2f) == pytest.approx(0.3, rel=1e-3)
    assert found.mass_enhancement[0] - 1 == pytest.approx(found.eliashberg_lambda, rel=0.15)
    assert "no quasi-particles" in found.warnings[0]


@pytest.mark.long
def test_alpha2f_spans_a_dispersing_branch():
    model = Holstein(omega0=1.0, g=0.3, lattice="square", phonon_hopping=0.05)
    found = theory.solve(model, density=0.3, k=0.0, broadening=0.2, tolerance=0.01)
    k = model.hamiltonian.unit_cell.zone_grid(48) + 0.03
    shell = scipy.stats.norm.pdf(model.hamiltonian.unit_cell.bands(k)[:, 0], found.bare_mu, 0.2)
    omega = 1 + 0.1 * np.cos(k - k[:, None]).sum(axis=2)
    exact = 2 * 0.3**2 * shell @ (1 / omega) @ shell / shell.sum() / len(k)
    assert found.eliashberg_lambda == pytest.approx(exact, rel=2e-3)
    assert np.ptp(found.alpha2f_omega[found.alpha2f > 0.01 * found.alpha2f.max()]) > 0.25


def test_in_a_gap_mu_lies_in_the_middle_and_lambda_is_zero():
    model = Holstein(omega0=0.2, g=0.3, cell=LOPSIDED | {"energies": [1.5, -1.5]})
    found, bands = (
        theory.solve(model, density=0.5, k=[0.0, 1.0], broadening=0.05),
        model.hamiltonian.unit_cell.bands([[np.pi]]),
    )
    assert found.mu - found.hartree == pytest.approx(bands.mean(), abs=0.05)
    assert found.eliashberg_lambda == 0


@pytest.mark.sampled("square")
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"lattice": "square", "next_hopping": -0.3}, {"density": 0.4}),
        ({"lattice": "cubic"}, {"method": "dmft", "beta": 2.0}),
        ({"lattice": "kagome"}, {"method": "self-consistent", "density": 0.2}),
        ({"phonon_hopping": 0.1}, {"method": "cumulant", "beta": 3.0}),
        ({"phonons": [{"omega0": 0.77, "g": 0.5, "coupling": "peierls"}]}, {"method": "self-consistent"}),
    ],
    ids=["square", "cubic", "kagome", "dispersion", "branches"],
)
def test_the_grid_error_covers_a_far_finer_one(keys, options):
    model = Holstein(omega0=1.0, g=0.7, **keys)
    rough, fine = (
        theory.solve(model, k=[0.0, 0.6], broadening=0.1, tolerance=goal, **options) for goal in (0.02, 3e-4)
    )
    inside = rough.omega[(rough.omega >= fine.omega[0]) & (rough.omega <= fine.omega[-1])]
    apart = [sampled(inside, rough, rough.a[k]) - sampled(inside, fine, fine.a[k]) for k in range(2)]
    assert 0 < np.abs(apart).sum(axis=1).max() * (inside[1] - inside[0]) < rough.grid_error + fine.grid_error < 0.021


def test_a_mu_that_several_densities_have_warns():
    model = Holstein(omega0=1.0, polaron_energy=3.0, spinful=True)
    found = theory.solve(model, mu=model.hamiltonian.half_filling_mu, beta=4.0, k=0.0, broadening=0.2)
    assert found.density == pytest.approx(1, abs=1e-3)
    assert "Several densities" in found.warnings[-1]


def test_only_alike_orbitals_share_one_self_energy():
    cells = {"honeycomb": True, "kagome": True, None: False}
    for lattice, expected in cells.items():
        model = Holstein(omega0=1.0, g=0.3, lattice=lattice, cell=None if lattice else LOPSIDED)
        assert meshes.has_scalar_self_energy(model.hamiltonian) == expected


@pytest.mark.long
@pytest.mark.parametrize(
    ("omega0", "coupling", "failing"), [(0.7, 0.04, ()), (0.7, 0.9, METHODS[:3]), (3.0, 0.03, ()), (3.0, 0.4, METHODS)]
)
def test_a_theory_warns_just_where_it_is_far_from_the_polaron(omega0, coupling, failing):
    """These points are not on the map from which the limits were read."""
    model, k = Holstein(omega0=omega0, lambda_=coupling), [0.0, 0.5, 1.0]
    exact = polaron.solve(model, k=k, tolerance=1e-5)
    found = {method: theory.solve(model, method, k=k) for method in METHODS}
    far = tuple(method for method in METHODS if analysis.compare(exact, found[method], resolution=0.3).max() > 0.1)
    warned = tuple(method for method in METHODS if "known to fail here" in " ".join(found[method].warnings))
    assert warned == far == failing
