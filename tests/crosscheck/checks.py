"""Runs a job, and holds its result against brute force or against another solver."""

import math
import re
import tempfile
from pathlib import Path

import numpy as np
import scipy.special

from holstein_hpc import Holstein, InputError, run_job

from ..brute_force import squared_vertex
from .finite import Cluster, remaining_error
from .infinite import Lattice, Variational
from .random_jobs import BOLTZMANN, KINETIC, PER_EV, cell_volume
from .verdicts import Comparison, Outcome, Verdict, verdict_of

MEMORY = 2 * 2**30
SIGMAS = 4  # for a statistical error
ESTIMATES = 3  # for an error that a solver extrapolates, which is no bound
_SPARSE_STATES, _DENSE_STATES, _VARIATIONAL_STATES = 6e4, 800, 4000
_OF_THE_CUTOFF = re.compile("The truncation error|A frozen lattice gives")
_ROUNDING = 1e-8  # of an energy, over the scale
_SINGLE = 2e-5  # what single precision and an eigensolver leave in a weight


def run(job):
    """The part of the result that belongs to the job's one solver."""
    (name,) = job.keys() - {"model"}
    with tempfile.TemporaryDirectory() as folder:
        return getattr(run_job(job, Path(folder) / "result.h5", memory=MEMORY, threads=1), name)


class Case:
    """A job, and what its references need. They read the temperature and the scale from its keys."""

    def __init__(self, job, run):
        (self.name,) = job.keys() - {"model"}
        self.job, self.keys, self._run, self.warnings = job, job[self.name], run, []
        self.result = self.run()
        self.model = self.model_with()
        self.scale = max(abs(bond.hopping) for bond in self.model.hamiltonian.unit_cell.bonds) or self.model.omega0
        self.beta = self.keys.get("beta", math.inf)
        if "temperature" in self.keys:
            self.beta = 1 / (self.keys["temperature"] * BOLTZMANN.get(job["model"].get("unit"), 1.0))

    def run(self, **changes):
        """A key that is changed to None is left out."""
        keys = {key: value for key, value in (self.keys | changes).items() if value is not None}
        result = self._run(self.job | {self.name: keys})
        is_same_cutoff = isinstance(keys.get("max_phonons"), int)  # as in the reference, so its error is no excuse
        self.warnings += [text for text in result.warnings if not (is_same_cutoff and _OF_THE_CUTOFF.search(text))]
        return result

    def model_with(self, **changes):
        return Holstein(
            **{key.replace("lambda", "lambda_"): value for key, value in (self.job["model"] | changes).items()}
        )

    @property
    def electrons(self):
        count = self.keys["electrons"]
        if isinstance(count, list):
            return tuple(count)
        return (count - count // 2, count // 2) if self.model.spinful else count

    @property
    def density(self):
        """That of a site, in whichever way the job gives it, or None."""
        per_cell = self.keys.get("electrons_per_cell")
        if "carriers" in self.keys:
            per_cell = self.keys["carriers"] * cell_volume(self.job["model"], self.model.dimensions)
        return self.keys.get("density", per_cell and per_cell / self.model.hamiltonian.orbitals)

    def strengths(self):
        """The references take t and each g from the package, so this holds them against the mass, E_p, λ and α."""
        lattice, table = Lattice(self.model), self.job["model"]
        half_width = 2 * sum(abs(bond.hopping) for bond in lattice.nearest) / len(lattice.places)
        if "effective_mass" in table:
            mass = table["effective_mass"] * table["lattice_constant"] ** 2 / (KINETIC * PER_EV[table["unit"]])
            yield Comparison("band mass", lattice.mass_at_gamma() / mass, 1.0, 1e-5)
        for keys, branch in zip([table, *table.get("phonons", [])], self.model.branches, strict=True):
            if "alpha" in keys:  # |M_q|² at q = 1
                exact = (self.model.dimensions - 1) * math.sqrt(2 / lattice.mass_at_gamma()) * math.pi * keys["alpha"]
                exact /= math.sqrt(keys["omega0"]) * abs(np.linalg.det(lattice.vectors))
                yield Comparison("α", branch.g**2 * squared_vertex(self.model, branch, 1.0), exact, 1e-5 * exact)
                continue
            energy = keys.get("polaron_energy", keys.get("lambda", 0) * half_width)
            yield Comparison("g", branch.g, keys.get("g", math.sqrt(energy / keys["omega0"])), 1e-9)


def _first_moments(result, change):
    """Of A⁺ or A⁻ from ED's Chebyshev moments, with the satellites of the uniform modes."""
    moments = result.moments
    rows, centre = (moments.plus, moments.centre_plus) if change > 0 else (moments.minus, moments.centre_minus)
    satellites = np.average(moments.rungs, weights=moments.ladder)
    return rows[:, 0] * (centre + change * satellites) + rows[:, 1] * moments.half_width


def _stored_spectra(result):
    """The stored A(k,ω) must have the weights and first moments of the Chebyshev moments, up to its grid and kernel."""
    step, half_width = result.omega[1] - result.omega[0], result.moments.half_width
    kernel = half_width * (np.pi / result.moments.plus.shape[1]) ** 2
    for change, spectrum, weight in ((1, result.a_plus, result.weight_plus), (-1, result.a_minus, result.weight_minus)):
        yield Comparison("∫A", spectrum.sum(axis=1) * step, weight, 1e-3)
        allowance = step / 2 + kernel + 1e-3 * np.abs(result.omega).max()
        yield Comparison("∫ωA", spectrum @ result.omega * step, _first_moments(result, change), allowance)


def _change_of_state(energy_error, gap):
    """The most that an average of an operator of norm 1 can be off in a state whose energy is that much too high."""
    return _SINGLE + 2 * math.sqrt(energy_error / gap) if gap else math.inf


def _energy(found, error, exact, exact_error, scale):
    """The reference lies too high by its error at most, and never too low."""
    allowance = error + _ROUNDING * scale
    yield Comparison("energy above a variational bound", max(found, exact), exact, allowance)
    yield Comparison("energy", found, exact, allowance + exact_error, 1e-3 * scale)


def ed_ground_state(case):
    """A given cutoff is held against the same cutoff, and "auto" against the limit."""
    result, cluster, scale = case.result, Cluster(case.model, case.scale), case.scale
    error, exact_error, cutoff = result.solver_error, 0.0, case.keys["max_phonons"]
    if cutoff == "auto":
        _, exact_error, cutoff = cluster.converged_energy(case.electrons, _SPARSE_STATES)
        error += ESTIMATES * result.energy_truncation_error
    ground, gap = cluster.ground_states(case.electrons, cutoff)
    yield from _energy(result.energy, error, ground.energies[0], exact_error, scale)
    if any("all site patterns are degenerate" in text for text in result.warnings):  # only the energy is promised
        return
    change = _change_of_state(error + exact_error + 1e-12 * scale, gap)
    averages = cluster.averages([ground], () if result.k is None else result.k)
    width = np.linalg.norm(cluster.kinetic, 2) + scale
    yield Comparison("kinetic energy", result.kinetic_energy, averages["kinetic_energy"], change * width)
    if case.model.spinful:
        yield Comparison("double occupancy", result.double_occupancy, averages["double_occupancy"], change)
    if result.moments:
        yield Comparison("n(k)", result.weight_minus, averages["occupation"], change)
        yield Comparison("1 − n(k)", result.weight_plus, 1 - averages["occupation"], change)
        for side in (1, -1):
            exact = cluster.first_moments(ground, result.k, side)
            allowance = change * (2 * width + np.abs(exact).max()) + _SINGLE * result.moments.half_width
            yield Comparison(f"first moment {side:+}", _first_moments(result, side), exact, allowance)
        yield from _stored_spectra(result)


def ed_large_sector(case):
    result, other, scale = case.result, case.run(operator="assembled"), case.scale
    error = result.solver_error + other.solver_error + _ROUNDING * scale
    yield Comparison("energy", result.energy, other.energy, error, 1e-5 * scale)
    yield Comparison("energy by cutoff", result.energy_by_cutoff, other.energy_by_cutoff, error + 1e-6 * scale)
    yield Comparison("kinetic energy", result.kinetic_energy, other.kinetic_energy, 1e-3 * scale)
    yield Comparison("phonon distribution", result.phonon_distribution, other.phonon_distribution, 1e-3)
    if result.moments:
        yield Comparison("n(k)", result.weight_minus, other.weight_minus, 1e-3)
        for side in (1, -1):
            allowance = 1e-3 * result.moments.half_width
            yield Comparison(
                f"first moment {side:+}", _first_moments(result, side), _first_moments(other, side), allowance
            )


def _at_three_cutoffs(cluster, fillings, beta, quantities):
    """The values by name, each with the error of the cutoff. There are none if the cutoff is too low to tell that."""
    mean = max(map(cluster.frozen_phonons, fillings))
    thermal = 1 / (beta * cluster.frequencies.min(initial=math.inf))
    enough = math.ceil(mean + 6 * math.sqrt(mean) + 16 * thermal) + 7
    cutoff = min(enough, *(cluster.largest_cutoff(filling, _DENSE_STATES) for filling in fillings))
    if cutoff < max(3, mean + 2 * math.sqrt(mean) + 3 * thermal):
        return {}
    step = 1 if cutoff < 7 else 2
    values = [quantities(cutoff - back * step) for back in (2, 1, 0)]
    return {name: (value, remaining_error(*(found[name] for found in values))) for name, value in values[-1].items()}


def ed_thermal(case):
    result, cluster, scale, beta = case.result, Cluster(case.model, case.scale), case.scale, case.beta

    def quantities(cutoff):
        mixtures = cluster.thermal_states([case.electrons], cutoff, beta)
        found = cluster.averages(mixtures, result.k if result.moments else ())
        if result.moments:
            found["moment"] = sum(cluster.first_moments(mixtures[0], result.k, side) for side in (1, -1))
        return found | {"energy": cluster.thermal_energy(mixtures, beta)}

    if not (exact := _at_three_cutoffs(cluster, [case.electrons], beta, quantities)):
        return
    noise = {name: SIGMAS * np.max(error) for name, error in (result.trace_error or {}).items()}
    error = ESTIMATES * result.energy_truncation_error + 1e-6 * scale
    yield Comparison(
        "energy", result.energy, exact["energy"][0], error + exact["energy"][1] + noise.get("energy", 0), 0.03 * scale
    )
    # These have no stated error of their own, and take that of a state with this error of the energy and a gap of T.
    change = _change_of_state(error, 1 / beta)
    for name, unit in (("kinetic_energy", scale), ("double_occupancy", 1)):
        if name in exact:
            yield Comparison(
                name, getattr(result, name), exact[name][0], change * unit + exact[name][1] + noise.get(name, 0)
            )
    if result.moments:
        moved = ESTIMATES * result.spectrum_error + noise.get("spectra", 0) + _SINGLE
        yield Comparison("n(k)", result.weight_minus, exact["occupation"][0], moved + change + exact["occupation"][1])
        allowance = moved * result.moments.half_width + change * scale + exact["moment"][1]
        yield Comparison(
            "first moment", _first_moments(result, 1) + _first_moments(result, -1), exact["moment"][0], allowance
        )
        yield from _stored_spectra(result)


def _open_chain(case):
    """Matrix-product states cut the first vector open."""
    dimensions, table = case.model.dimensions, case.job["model"]
    boundary = ["open", *np.resize(table.get("boundary", "periodic"), dimensions).tolist()[1:]]
    return Cluster(case.model_with(boundary=boundary, twist=None), case.scale)


def _local_green(case, stored, exact_at):
    """G(t) at the origins, under the job's Gaussian. It is the transform of the mean A, whose error bounds its own."""
    result = case.result
    times = result.time[: max(2, np.searchsorted(result.time, 2 / result.resolution))]
    window = np.exp(-((result.resolution * times) ** 2) / 2)
    found = np.mean([stored[number, site, : len(times)] for number, site in enumerate(result.origins)], axis=0)
    return (
        window * found,
        lambda *state: window * np.mean([exact_at(*state, site, times) for site in result.origins], axis=0),
    )


def _mps_norm(result):
    total = (result.a_plus + result.a_minus).sum(axis=1) * (result.omega[1] - result.omega[0])
    return Comparison("∫A", total, 1.0, ESTIMATES * result.spectrum_error + 0.01)


def mps_ground_state(case):
    result, cluster, scale, electrons = case.result, _open_chain(case), case.scale, case.electrons
    energy, exact_error, cutoff = cluster.converged_energy(electrons, _SPARSE_STATES)
    error = ESTIMATES * result.energy_error
    yield from _energy(result.energy, error, energy, exact_error, scale)
    if exact_error > 1e-3 * scale:
        return
    ground, gap = cluster.ground_states(electrons, cutoff)
    change = _change_of_state(error + exact_error + _ROUNDING * scale, gap if len(ground.weights) == 1 else 0)
    yield Comparison("density", result.density, cluster.averages([ground])["density"], change * cluster.spins)
    beside = [
        tuple(count + step for count in electrons) if case.model.spinful else electrons + step for step in (1, -1)
    ]
    if result.charge_gap is not None and all(map(cluster.exists, beside)):
        energies, errors, _ = zip(*(cluster.converged_energy(n, _SPARSE_STATES / 3) for n in beside), strict=True)
        allowance = ESTIMATES * result.charge_gap_error + sum(errors) + 2 * exact_error + 4 * _ROUNDING * scale
        yield Comparison("charge gap", result.charge_gap, (sum(energies) - 2 * energy) / cluster.spins, allowance)
    if result.a_plus is not None:
        yield _mps_norm(result)
        up = np.atleast_1d(electrons)[0]
        for side, stored in ((1, result.green_plus), (-1, result.green_minus)):
            if 0 <= up + side <= cluster.volume and change < 0.1:
                found, exact = _local_green(
                    case, stored, lambda side, site, times: cluster.green_in_time(ground, site, times, side)
                )
                allowance = ESTIMATES * result.spectrum_error.max() + change + 1e-3
                yield Comparison(f"local G(t) {side:+}", found, exact(side), allowance)


def mps_thermal(case):
    result, cluster, beta = case.result, _open_chain(case), case.beta
    empty, one = ((0, 0), (1, 0)) if case.model.spinful else (0, 1)

    def exact_at(cutoff, site, times):
        return cluster.green_in_time(cluster.thermal_states([empty], cutoff, beta)[0], site, times, 1, beta)

    found, exact = _local_green(case, result.green_plus, exact_at)
    yield _mps_norm(result)
    for value, error in _at_three_cutoffs(cluster, [one], beta, lambda cutoff: {"G": exact(cutoff)}).values():
        yield Comparison("local G(t)", found, value, ESTIMATES * result.spectrum_error.max() + error + 1e-3, 0.1)


def _sampled(case, result):
    """Each observable's mean and allowance."""
    found = {}
    for name in ("density", "energy", "kinetic_energy", "double_occupancy", "occupation", "green"):
        if (estimate := getattr(result, name)) is not None:
            trotter = 0 if estimate.trotter_error is None else ESTIMATES * np.abs(estimate.trotter_error)
            allowance = SIGMAS * estimate.error + trotter + _ROUNDING * (case.scale if "energy" in name else 1)
            middle = (slice(None), len(result.tau) // 2) if name == "green" else ()
            found[name] = np.asarray(estimate.mean)[middle], np.asarray(allowance)[middle]
    return found


def _sampled_against(case, references):
    ceilings = {"density": 0.05 * (1 + case.model.spinful), "energy": 0.25 * max(case.scale, 1 / case.beta)}
    for name, (mean, allowance) in _sampled(case, case.result).items():
        if name in references:
            value, error = references[name]
            yield Comparison(name, mean, value, allowance + error, ceilings.get(name, math.inf))


def qmc_thermal(case):
    result, cluster, beta = case.result, Cluster(case.model, case.scale), case.beta
    is_canonical = "electrons" in case.keys
    fillings, mu = ([case.electrons], 0.0) if is_canonical else (cluster.fillings(), case.keys.get("mu", result.mu))

    def quantities(cutoff):
        mixtures = cluster.thermal_states(fillings, cutoff, beta, mu)
        found = cluster.averages(mixtures, result.k)
        if result.green is not None:
            found["green"] = cluster.green_in_tau(mixtures, result.k, beta, result.tau[len(result.tau) // 2])
        return found | {
            "density": found["density"].mean(),
            "energy": cluster.thermal_energy(mixtures, beta) / cluster.volume,
        }

    return _sampled_against(case, _at_three_cutoffs(cluster, fillings, beta, quantities))


def qmc_against_another_sampler(case):
    """At the same μ, on lattices and at temperatures that brute force cannot reach."""
    sampler, factor = ("hmc", 1) if case.result.sampler == "worm" else ("worm", 8)
    keys = {
        "sampler": sampler,
        "samples": factor * case.keys["samples"],
        "mu": float(case.result.mu),
    }
    keys |= dict.fromkeys(("density", "carriers", "electrons_per_cell"))
    try:
        other = case.run(**keys)
    except InputError:
        return ()
    references = _sampled(case, other)
    if not np.array_equal(other.tau, case.result.tau):
        del references["green"]
    return _sampled_against(case, references)


def polaron(case):
    result, lattice, scale, electrons = case.result, Lattice(case.model), case.scale, case.keys.get("electrons", 1)
    momenta = np.pi * np.array(case.keys["k"])
    for k, energy, error, is_bound in zip(momenta, result.energy, result.error, result.bound, strict=True):
        exact, exact_error = Variational(lattice, k, electrons, scale).lowest_energy(_VARIATIONAL_STATES)
        upper, both = _energy(energy, error, exact, exact_error, scale)
        yield upper
        if is_bound:  # a finite basis nears a continuum too slowly to tell its own error
            yield both._replace(ceiling=0.01 * scale)
        if result.bottom_energy is not None:
            allowance = result.bottom_error + _ROUNDING * scale
            yield Comparison("bottom of the band above E(k)", max(result.bottom_energy, exact), exact, allowance)
    if result.moments is not None:
        first = result.centre * result.moments[:, 0] + result.half_width * result.moments[:, 1]
        bare = np.linalg.eigvalsh(lattice.bloch(momenta)).mean(axis=1)
        yield Comparison("∫A", result.moments[:, 0], 1.0, _SINGLE)
        yield Comparison("first moment", first, bare, _SINGLE * result.half_width)


def _luttinger(case, lattice):
    """The Fermi surface of a local Σ encloses the density, and Hartree's shift is −2E_p n."""
    result, density = case.result, case.density
    shift = -2 * density * sum(branch.g**2 * branch.omega0 for branch in case.model.branches)
    yield Comparison("Hartree's shift", result.hartree, shift, 1e-3 * abs(shift) + _ROUNDING * case.scale)
    level = result.mu - shift - np.interp(0.0, result.omega, result.self_energy[0].real)
    bands = lattice.bloch(lattice.zone([2000, 240, 60][case.model.dimensions - 1]))[:, 0, 0].real
    enclosed = (1 + case.model.spinful) * scipy.special.expit(case.beta * (level - bands)).mean()
    yield Comparison(
        "density within the Fermi surface", enclosed, density, (ESTIMATES * result.grid_error + 0.003) * density, 0.05
    )


def theory(case):
    """One carrier's A against second order, which is all of "migdal", and the limit of the others at weak coupling."""
    result, lattice = case.result, Lattice(case.model)
    if case.density:
        yield from _luttinger(case, lattice)
        return
    stride = max(1, int(result.broadening / (result.omega[1] - result.omega[0])))
    z, points = result.omega[::stride] + 1j * result.broadening, [240, 40, 14][case.model.dimensions - 1]

    def spectrum(k, self_energy):
        inverse = z[:, None, None] * np.eye(len(lattice.places)) - lattice.bloch(k[None]) - self_energy
        return -np.linalg.inv(inverse).diagonal(axis1=1, axis2=2).imag.mean(axis=1) / np.pi

    def distance(first, second):
        return np.abs(first - second).sum() * (z[1] - z[0]).real

    for k, found in zip(np.pi * np.array(case.keys["k"]), result.a[:, ::stride], strict=True):
        rough, self_energy = (lattice.fan_migdal(k, z, case.beta, count) for count in (points * 3 // 4, points))
        exact = spectrum(k, self_energy)
        allowance = ESTIMATES * result.grid_error + 2 * distance(exact, spectrum(k, rough)) + 1e-4
        if result.method != "migdal":  # the next order is smaller by the variance of the potential over η²
            variance = -np.trace(self_energy, axis1=1, axis2=2).imag.sum() * (z[1] - z[0]).real / np.pi
            allowance += 2 * (variance / result.broadening**2) ** 2
        effect = distance(exact, spectrum(k, 0))
        yield Comparison("∫|ΔA|dω", distance(found, exact), 0.0, allowance, min(0.05, max(effect / 2, 1e-3)))


def check_for(job):
    (name,) = job.keys() - {"model"}
    keys = job[name]
    is_thermal = bool(keys.keys() & {"beta", "temperature"})
    if name == "ed":
        return ed_thermal if is_thermal else ed_large_sector if "momentum" in keys else ed_ground_state
    if name == "mps":
        return mps_thermal if is_thermal else mps_ground_state
    if name == "qmc":
        return qmc_thermal if "sampler" in keys else qmc_against_another_sampler
    return {"polaron": polaron, "theory": theory}[name]


def _compared(job, run):
    case = Case(job, run)
    return [*case.strengths(), *check_for(job)(case)], case.warnings


def judge(job, run=run):
    """The verdict on a job. Any exception but the job's own refusal is left to the caller.

    Among thousands of statistical comparisons some miss by chance. So a miss of Monte Carlo counts only if the same
    observable misses again with a new seed and four times the samples, which a true bias does all the more.
    """
    results = []

    def recorded(job):
        results.append(run(job))
        return results[-1]

    try:
        comparisons, warnings = _compared(job, recorded)
    except InputError as refusal:
        return Verdict(Outcome.VAGUE if results else Outcome.REFUSED, str(refusal))
    missed = {comparison.name for comparison in comparisons if comparison.misses}
    verdict = verdict_of(comparisons, warnings)
    if "qmc" not in job or verdict.outcome != Outcome.FAULT or not all(np.isfinite(c.found).all() for c in comparisons):
        return verdict
    again = job["qmc"] | {"seed": job["qmc"]["seed"] + 1, "samples": 4 * job["qmc"]["samples"]}
    comparisons, warnings = _compared(job | {"qmc": again}, run)
    kept = [comparison for comparison in comparisons if comparison.name in missed or not comparison.misses]
    return verdict_of(kept, warnings)._replace(repeated=True)
