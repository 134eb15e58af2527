"""σ(ω) to the lowest order in the coupling, with the vertex corrections that the bubble lacks.

The dc value solves Boltzmann's linearised equation, σ = b C⁻¹ b. The memory function (Götze and Wölfle, Phys. Rev. B 6,
1226 (1972)) joins its Drude peak to the absorption K(ω)/ω² of the golden rule, and keeps the f-sum:

    σ(ω) = Re iD/(ω + M(ω)),        Im M = K(ω)/D above the Drude peak.

Transitions between the bare bands are added, and so is the current that phonons on the bonds carry.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...greens.bands import Bands
from ...greens.piecewise import Piecewise
from ...model import Hamiltonian
from ...observables import Conductivity
from ...runtime.records import Array
from ...runtime.session import Session
from ...runtime.tasks import parallel_map
from . import grids
from .assembly import assembled
from .local import Bubble
from .overlaps import absorption_factor
from .scattering import Collisions, GoldenRule
from .states import Scatterer

log = logging.getLogger(__name__)

BATCHES = (16, 64)  # the first, and the most
_NOISE = 5  # tolerances of relative error, above which more batches are drawn
_SHARES = np.linspace(0.02, 0.98, 9)  # of the weight between two bands, at whose frequencies σ is evaluated first
_SLOWEST = 1e-120  # rate, below which nothing scatters
_DEPENDENT = 1e-10  # eigenvalue of the normalised C, below which trial functions count as linearly dependent
_COLD = 300  # ω0/T that stands for T = 0 in the golden rule


@dataclass(frozen=True)
class Relaxation:
    """Boltzmann's σ(ω)/D = Σ_j strength_j/(1 − iωτ_j), and the share of D that never relaxes."""

    times: Array
    strengths: Array
    persistent: float

    @classmethod
    def of(cls, collisions: Array, overlaps: Array, velocity: Array, subspace: Array | None = None) -> "Relaxation":
        """Solve it among the trial functions, or among some combinations. v_x is the combination `velocity`."""
        drive, weight = overlaps @ velocity, velocity @ overlaps @ velocity
        if subspace is not None:
            collisions, overlaps = (subspace.T @ matrix @ subspace for matrix in (collisions, overlaps))
            drive = drive @ subspace
        relaxes = np.diag(collisions) > _SLOWEST * np.diag(overlaps)
        free = np.linalg.pinv(overlaps[np.ix_(~relaxes, ~relaxes)], _DEPENDENT, hermitian=True)
        persistent = float(drive[~relaxes] @ free @ drive[~relaxes] / weight)
        scale = np.eye(len(drive))[:, relaxes] / np.sqrt(np.diag(collisions)[relaxes])
        rates, modes = np.linalg.eigh(scale.T @ collisions @ scale)
        whitened = scale @ modes / np.sqrt(np.maximum(rates, _DEPENDENT))
        times, modes = np.linalg.eigh(whitened.T @ overlaps @ whitened)
        kept = times > 1e-13 * times.max(initial=0)
        return cls(times[kept], (drive @ whitened @ modes[:, kept]) ** 2 / weight, min(persistent, 1.0))

    @property
    def time(self) -> float:
        """The transport lifetime σ(0)/D."""
        return float(self.strengths.sum())

    def rate(self, omega: Array) -> Array:
        """Return Im M(ω) over Im M(0)."""
        return (self.time / (1 / (1 - 1j * np.outer(omega, self.times)) @ self.strengths)).real


@dataclass(frozen=True)
class Sampled:
    """The batches of the collision integral, and what follows from them."""

    rule: GoldenRule
    batches: list[Collisions]

    @classmethod
    def to(cls, tolerance: float, rule: GoldenRule, session: Session) -> "Sampled":
        """Double the batches while the lifetime is too noisy. Collective."""
        sampled = cls(rule, parallel_map(session, rule.collisions, range(BATCHES[0])))
        most = BATCHES[1] // (1 + any(own.branch.disperses for own in rule.scatterers))  # those have twice the pairs
        while (count := len(sampled.batches)) < most:
            time, noise = sampled.lifetime
            if noise <= _NOISE * tolerance * time:
                break
            if session.comm.rank == 0:
                log.info("Theory: the lifetime is known to %.1f%%, so its samples are doubled", 100 * noise / time)
            sampled = cls(rule, sampled.batches + parallel_map(session, rule.collisions, range(count, 2 * count)))
        return sampled

    @cached_property
    def mean(self) -> Collisions:
        return Collisions(*(np.mean(part, axis=0) for part in zip(*self.batches, strict=True)))

    @cached_property
    def _restrictions(self) -> list[Array]:
        return list(self.rule.restrictions(len(self.mean.overlaps)))

    @property
    def velocity(self) -> Array:
        return self._restrictions[0][:, 0]

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation.of(*self.mean, self.velocity)

    @cached_property
    def lifetime(self) -> tuple[float, float]:
        """The transport lifetime without its bias, and two of its standard deviations, by the jackknife."""
        count, (integrals, overlaps) = len(self.batches), self.mean
        others = [(count * integrals - batch.integrals, count * overlaps - batch.overlaps) for batch in self.batches]
        logarithms = np.log([Relaxation.of(*sums, self.velocity).time + 1e-300 for sums in others])
        bias = (count - 1) * (logarithms.mean() - np.log(self.relaxation.time + 1e-300))
        time = self.relaxation.time * float(np.exp(-np.clip(bias, -1, 1)))
        return time, time * (2 * np.sqrt(count - 1) * float(logarithms.std()) + abs(bias) / 2)

    @property
    def basis_error(self) -> float:
        """This is twice what fewer trial functions take from the lifetime."""
        fewer = (Relaxation.of(*self.mean, self.velocity, subspace) for subspace in self._restrictions[1:])
        return 2 * sum(abs(self.relaxation.time - own.time) for own in fewer)


def _memory_form(weight: float, omega: Array, rate: Array) -> tuple[Callable[[Array], Array], float]:
    """Return Re iD/(ω + M) for Im M = rate, and the mass enhancement 1 + M′(0). Re M follows from Kramers–Kronig.

    A Lorentzian takes Im M(0), and the rest is transformed over ω. So Re M keeps its digits as ω → 0.
    """
    width = omega[-1] / 1e4
    odd = (rate - rate[0] / (1 + (omega / width) ** 2))[1:] / omega[1:]
    polygon = Piecewise.through(np.r_[-omega[:0:-1], omega], np.r_[-odd[::-1], 0, odd])

    def enhancement(at: Array) -> Array:
        return 1 - polygon.hilbert(at).real / np.pi - rate[0] * width / (width**2 + at**2)

    def sigma(at: Array) -> Array:
        damping = np.interp(at, omega, rate)
        size = np.hypot(at * enhancement(at), damping) + 1e-300
        return weight * damping / size / size

    return sigma, float(enhancement(np.zeros(1))[0])


def _within_bands(
    nodes: Array, absorption: Array, sampled: Sampled | None, weight: float
) -> tuple[Callable[[Array], Array], float, float]:
    """Return the regular σ(ω) of the bare weight D, its Drude δ, and the error of σ(0). T = 0 has no collisions."""

    def frequencies(lowest: float) -> Array:
        slow, fast = grids.geometric(lowest / 2, nodes[-1], 1.15), grids.geometric(nodes[-1], 1e3 * nodes[-1], 1.15)
        return np.unique(np.concatenate([nodes, slow[:-1], fast[1:]]))

    def golden_rule(omega: Array, *first: float) -> Array:
        return np.interp(omega, nodes, np.append(first, absorption[len(first) :]), right=0)

    if sampled is None or not sampled.relaxation.time:
        # The temperature that stands for 0 excites acoustic phonons. A K ∝ ω in the first cell would give σ ∝ 1/ω.
        omega = frequencies(nodes[1])
        sigma, enhancement = _memory_form(weight, omega, golden_rule(omega, 0.0, 0.0) / weight)
        return sigma, np.pi * weight / enhancement, 0.0
    relaxation, (time, noise) = sampled.relaxation, sampled.lifetime
    persistent = weight * relaxation.persistent * (relaxation.persistent > 1e-9)
    weight -= persistent
    omega = frequencies(min(nodes[1], 0.01 / relaxation.times.max()))
    rate = golden_rule(omega, float(sampled.velocity @ sampled.mean.integrals @ sampled.velocity)) / weight
    # Im M(0) is Boltzmann's rate, and rises across the Drude peak to the golden rule's.
    share, boltzmann = np.minimum(rate / rate[0], 1), relaxation.rate(omega) * weight / (weight + persistent) / time
    sigma, _ = _memory_form(weight, omega, np.maximum(rate - rate[0], 0) + share * boltzmann)
    return sigma, np.pi * persistent, weight * (noise + sampled.basis_error)


class _Free(Bubble):
    """The bubble of the bare electrons, which has their Drude weight and the transitions between bands."""

    @cached_property
    def _transitions(self) -> list[Piecewise]:
        level = float(self._at(0.0).real)

        def occupations(lower: Array, upper: Array) -> Array:
            return self._occupation(lower - level) * (self._occupation(level - upper) if self.is_fermi_sea else 1)

        return self.bands.joint_densities(occupations, self.nu + level)

    @property
    def lines(self) -> list[float]:
        """These frequencies hold the weight of the transitions. Those of a cold carrier are a narrow line."""
        sums = [(own.centres, np.cumsum(own.weights)) for own in self._transitions if len(own.weights)]
        return [line for centres, below in sums for line in centres[np.searchsorted(below, _SHARES * below[-1])]]

    def sigma(self, omega: Array) -> Array:
        """Return σ(ω) = (πs/Vω) Σ_{k,n<m} |⟨nk|v_x|mk⟩|² (f_n − f_m) δ(ω − ε_m + ε_n)."""
        joint = sum((np.maximum(density(omega), 0) for density in self._transitions), np.zeros(len(omega)))
        return np.pi * self._factor * joint * absorption_factor(omega, self.beta)

    def _occupied(self, density: Piecewise, sign: int = 1) -> float:
        level = float(self._at(0.0).real)
        energies, weights = density.quadrature(density.thermal_cuts(level, self.beta) if self.beta else [level])
        return float(weights[weights != 0] @ self._occupation(sign * (energies[weights != 0] - level)))


def _free(model: Hamiltonian, beta: float | None, level: float, is_fermi_sea: bool, fineness: int = 0) -> _Free:
    dos = Bands.of(model.unit_cell).dos
    energies = np.union1d(dos.ends[[0, -1]] + np.array([-1, 1]) * model.energy_scale, level)
    if beta:
        cuts = dos.thermal_cuts(level, beta)
        energies = np.union1d(energies, np.interp(np.arange(0, len(cuts) - 1, 0.25), np.arange(len(cuts)), cuts))
        energies = energies[is_fermi_sea | (beta * (energies - level) > -100)]
    return _Free(model, energies - level, energies + 0j, beta, is_fermi_sea, fineness)


def conductivity(
    model: Hamiltonian,
    scatterers: list[Scatterer],
    beta: float | None,
    level: float | None,
    tolerance: float,
    session: Session,
) -> Conductivity:
    """Return σ(ω) at that bare Fermi level, or else for one carrier. Collective."""
    bands, is_fermi_sea = Bands.of(model.unit_cell), level is not None
    level, width = bands.edges[0] if level is None else level, float(np.ptp(bands.edges))
    cold = 1 / max(min(model.highest_frequency, width or np.inf) / _COLD, 1e-5 * width)
    free, rough = (_free(model, beta or (None if is_fermi_sea else cold), level, is_fermi_sea, n) for n in (0, -1))
    parts: list[Callable[[Array], Array]] = [free.sigma]
    drude_weight, sum_rule, error = free.drude_weight, free.sum_rule, 0.0
    if scatterers and drude_weight:
        rule = GoldenRule(model, scatterers, beta or cold, level, is_fermi_sea)
        plain, of_current = np.swapaxes(parallel_map(session, rule.absorption, range(BATCHES[0])), 0, 1)
        sampled = Sampled.to(tolerance, rule, session) if beta else None
        sigma, drude_weight, error = _within_bands(rule.frequencies, plain.mean(axis=0), sampled, drude_weight / np.pi)
        error += abs(rough.drude_weight / free.drude_weight - 1) * float(sigma(np.zeros(1))[0])
        error += 2 * of_current[:, 0].std() / np.sqrt(len(of_current) - 1)
        assisted = Piecewise.through(rule.frequencies, of_current.mean(axis=0))
        parts.append(lambda omega: np.maximum(sigma(omega) + assisted(omega), 0))
        sum_rule += assisted.weights.sum()
    return assembled(
        model,
        lambda omega: np.sum([part(omega) for part in parts], axis=0),
        highest=1.1 * (width + model.highest_frequency),
        sum_rule=sum_rule,
        drude_weight=drude_weight,
        dc_error=None if drude_weight else error,
        is_fermi_sea=is_fermi_sea,
        lines=free.lines,
    )
