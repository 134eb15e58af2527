"""The chemical potential μ is tuned until the density meets its target."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ...greens.dyson import find_mu
from ...model import Hamiltonian
from ...runtime.diagnostics import WarningKind
from ...runtime.records import Array, Estimate
from ..settings import QMCSettings
from ..statistics.bins import Bins, estimate, regrouped, resampled

DENSITY_JUMPS = WarningKind("The density jumps")
PROBES, PROBE_FRACTION = 5, 0.08  # in the warm-up. Each takes that fraction of it to settle, and as much to measure.
_LEAST_JUMP, _FEWEST_JUMPING = 0.15, 3  # in the density, and in electrons
_STEEPER = 3  # the density rises across a jump by that many times what the slopes on its sides allow
_NARROW = 2.0  # β·Δμ. A single-particle state fills over a wider range.
_CLOSE_ENOUGH = 0.002  # of the density of the electrons or the holes, whichever are fewer
_LARGE_MISS, _ERROR_BARS = 0.01, 4  # of the same; beyond both, the samples may have to start again
_FAR, _WIDEST_SHIFT = 0.04, 0.5  # β·Δμ, within which the averages are linear in μ; and that of a very noisy run
_MOST_LEVELS, _TRIAL_DENSITIES = 512, 801  # of the mean field
_NOISY = 0.04  # an error, as a fraction of the jump, which means that the chains seldom cross it


def _rough_filling(model: Hamiltonian, beta: float, energy: float) -> float:
    """Return one spin's filling of free polarons, for μ at `energy` above the centre of their narrowed band."""
    coupling, energies = min(model.site_polaron_shift / max(model.half_bandwidth, 1e-300), 1e6), model.levels
    return float(expit(beta * (energy - (energies - energies.mean()) / (1 + coupling + coupling**2))).mean())


def density_distribution(model: Hamiltonian, beta: float, mu: float) -> tuple[Array, Array]:
    """Return densities n, and the logarithms −βV f(n) of their weights in the mean field, of which the largest is 0.

    With the free energy f₀ of the bare bands, and with n and μ measured from half filling,
    f = f₀(n) − μn + (U_eff/4 − Σ_{j≠i} W_ij) n². An attraction of long range can give it several minima.
    """
    levels = model.levels - model.levels.mean()
    levels = levels[np.linspace(0, len(levels) - 1, min(len(levels), _MOST_LEVELS)).round().astype(int)]
    fermi_levels = np.linspace(levels[0] - 12 / beta, levels[-1] + 12 / beta, _TRIAL_DENSITIES)
    exponents = beta * (fermi_levels[:, None] - levels)
    densities = model.spins * expit(exponents).mean(axis=1)
    energies = fermi_levels * densities - model.spins * np.logaddexp(0, exponents).mean(axis=1) / beta
    excess = densities - model.spins / 2
    energies += (model.effective_u / 4 - model.distant_attraction) * excess**2 - (mu - model.half_filling_mu) * excess
    return densities, -beta * model.volume * (energies - energies.min())


def guess_density(model: Hamiltonian, settings: QMCSettings) -> float:
    if settings.electrons is not None:
        return float(np.clip(settings.electrons, 0.5, model.volume - 0.5)) / model.volume
    if model.distant_attraction and settings.mu is not None:
        densities, logarithms = density_distribution(model, settings.beta, settings.mu)
        return float(densities[logarithms.argmax()])
    return settings.density or model.spins * _rough_filling(
        model, settings.beta, (settings.mu or 0.0) - model.half_filling_mu
    )


def is_symmetric(model: Hamiltonian, settings: QMCSettings) -> bool:
    """Tell whether particle–hole symmetry fixes μ."""
    return settings.density == model.spins / 2 and model.particle_hole_partners is not None


def guess_mu(model: Hamiltonian, settings: QMCSettings) -> float:
    """Return the job's μ, or else a first guess from free polarons in the Hartree field."""
    if settings.mu is not None or is_symmetric(model, settings):
        return model.half_filling_mu if settings.mu is None else settings.mu
    filling = guess_density(model, settings) / model.spins
    reach = 2 * model.half_bandwidth + (abs(logit(filling)) + 1) / settings.beta
    # Repelling electrons feel the mean of the other spin, and attracting ones come in pairs.
    centre = model.half_filling_mu + max(model.effective_u, 0) * (filling - 0.5)
    neighbours = 2 * model.spins * sum(pair.hopping for pair in model.interaction.pairs) / model.orbitals
    centre += (max(neighbours, 0) - 2 * model.spins * model.distant_attraction) * (filling - 0.5)

    def filling_at(mu: float) -> float:
        return _rough_filling(model, settings.beta, mu - centre)

    precision = min(2e-12, 1e-9 * reach)
    return find_mu(filling_at, filling, centre - reach, centre + reach, precision)


def _compressibility(model: Hamiltonian, beta: float, bins: Bins) -> float:
    """Return dn/dμ = βV(⟨n²⟩ − ⟨n⟩²), with its error added so that noise cannot make a step in μ wild."""
    squared, density = (
        resampled(sums, bins.weight) for sums in (bins.sums["density_correlation"].mean(axis=1), bins.sums["density"])
    )
    slope = estimate(beta * model.volume * (squared - density**2))
    return max(slope.mean, slope.error) + slope.error


def _newton_step(model: Hamiltonian, beta: float, target: float, density: float, slope: float) -> float:
    """Return Newton's step in μ for logit n = ln[n/(1 − n)], which is linear in μ for a dilute gas."""
    filling = float(np.clip(density / model.spins, 1e-14, 1 - 1e-14))
    logit_slope = float(np.clip(slope / model.spins / (filling * (1 - filling)), 0.01 * beta, 100 * beta))
    reach = 3 / beta + 0.1 * (model.half_bandwidth + model.interaction.scale)
    return float(np.clip((logit(target / model.spins) - logit(filling)) / logit_slope, -reach, reach))


@dataclass
class Steering:
    """μ follows the density: in long steps during the warm-up, and then in ever smaller ones that keep all samples.

    Those make the mean density of the run meet its target. To first order, every average is that at the mean μ.
    """

    probes_left: int = 0
    probed_mu: float = math.nan  # of the last probe
    probed_density: float = math.nan
    shifted_at: int = 0  # the samples before the last shift,
    earlier_mu: float = 0.0  # and their mean μ

    @property
    def warmup_after_probe(self) -> float:
        """The fraction of the warm-up that remains after the present probe."""
        return 1 - 2 * PROBE_FRACTION * (PROBES - self.probes_left + 1)

    def mean_mu(self, mu: float, samples: int) -> float:
        return mu + (self.earlier_mu - mu) * self.shifted_at / max(samples, 1)

    def after_probe(self, model: Hamiltonian, beta: float, target: float, mu: float, bins: Bins) -> float:
        """Return the next μ. A short chain misses the slow part of dn/dμ, which two probes together can show."""
        density, slope = regrouped(bins, 8).average("density"), _compressibility(model, beta, bins)
        if abs(density.mean - self.probed_density) > 4 * density.error and mu != self.probed_mu:
            slope = max(slope, (density.mean - self.probed_density) / (mu - self.probed_mu))
        self.probes_left, self.probed_mu, self.probed_density = self.probes_left - 1, mu, density.mean
        return mu + _newton_step(model, beta, target, density.mean, slope)

    def shifted(self, model: Hamiltonian, beta: float, target: float, mu: float, bins: Bins, until: int) -> float:
        """Return the μ with which the mean density meets the target after `until` samples."""
        density, done = bins.average("density"), round(bins.samples.sum())
        mean = self.mean_mu(mu, done)
        step = _newton_step(model, beta, target, density.mean, _compressibility(model, beta, bins))
        if is_close(model, density, target):
            if not self.shifted_at:
                return mu
            step = 0.0
        self.shifted_at, self.earlier_mu = done, mean
        return mean + float(np.clip(step * until / (until - done), -_WIDEST_SHIFT / beta, _WIDEST_SHIFT / beta))


def is_close(model: Hamiltonian, density: Estimate, target: float) -> bool:
    return abs(density.mean - target) <= _CLOSE_ENOUGH * min(target, model.spins - target)


def is_far(model: Hamiltonian, beta: float, target: float, density: Estimate, bins: Bins) -> bool:
    """Tell whether the density is too far from its target for the samples to be kept."""
    miss, minority = abs(density.mean - target), min(target, model.spins - target)
    step = _newton_step(model, beta, target, density.mean, _compressibility(model, beta, bins))
    allowed = max(_LARGE_MISS * minority, min(_ERROR_BARS * density.error, 0.5 * minority))
    return miss > allowed and beta * abs(step) > _FAR


@dataclass
class Search:
    """A density that is far off is sought by Newton's method on logit n(μ), within the bracket of the clear misses."""

    check_at: int  # the number of samples at which the density is next compared with its target
    tries: int = 0
    below: float = -math.inf
    above: float = math.inf
    density_below: float = math.nan
    density_above: float = math.nan
    slope_below: float = math.nan  # dn/dμ
    slope_above: float = math.nan
    # Chains can stay in the wrong phase. These are the μ at which they were seen to leave one.
    fell_at: float = -math.inf
    rose_at: float = math.inf
    last_density: float = math.nan
    passed_at: int = 0  # the most samples at which the density has been found near enough

    def _suspected_jump(self, model: Hamiltonian) -> float:
        """Return the rise of n across the bracket if it is large and far steeper than at its ends, or else 0."""
        rise = self.density_above - self.density_below
        is_large = rise > max(_LEAST_JUMP, _FEWEST_JUMPING / model.volume)
        smooth_rise = max(self.slope_below, self.slope_above) * (self.above - self.below)
        return rise if is_large and rise > _STEEPER * smooth_rise else 0.0

    def has_found_jump(self, model: Hamiltonian, beta: float) -> bool:
        return bool(self._suspected_jump(model)) and beta * (self.above - self.below) <= _NARROW

    def is_crossing(self, model: Hamiltonian, density: Estimate) -> bool:
        """Tell whether a density is only the mean of a few long stays on the two sides of a jump."""
        return 0 < _NOISY * self._suspected_jump(model) < density.error

    def jump_warning(self, target: float) -> str:
        finding = (
            f"The density jumps from {self.density_below:.2f} to {self.density_above:.2f} somewhere between "
            f"μ = {self.fell_at:.4g} and μ = {self.rose_at:.4g}, so the search for n = {target:g} has ended. The "
            "phases separate there, and within that range the chains keep to the one that they come from."
        )
        return DENSITY_JUMPS(finding, "Choose a density on either side, or scan qmc.mu.")

    def _narrow(self, mu: float, density: float, slope: float, target: float) -> None:
        has_moved = abs(density - self.last_density) > _LEAST_JUMP
        if density < target:
            self.below, self.density_below, self.slope_below = mu, density, slope
            self.fell_at = mu if has_moved or math.isinf(self.fell_at) else self.fell_at
        else:
            self.above, self.density_above, self.slope_above = mu, density, slope
            self.rose_at = mu if has_moved or math.isinf(self.rose_at) else self.rose_at

    def next_mu(
        self, model: Hamiltonian, beta: float, target: float, mu: float, density: Estimate, bins: Bins
    ) -> float:
        """Return the next μ to try. After a jump is found, it is that of the side whose density is nearer."""
        self.tries += 1
        slope = _compressibility(model, beta, bins)
        if self.is_crossing(model, density):  # this μ counts for the side on which the chains stayed longer
            if density.mean < (self.density_below + self.density_above) / 2:
                self.below = mu
            else:
                self.above = mu
        elif abs(density.mean - target) > 4 * density.error:
            self._narrow(mu, density.mean, slope, target)
        self.last_density = density.mean
        if self.has_found_jump(model, beta):
            return self.below if target - self.density_below < self.density_above - target else self.above
        proposal = mu + _newton_step(model, beta, target, density.mean, slope)
        astray = math.isfinite(self.above - self.below) and not self.below < proposal < self.above
        return (self.below + self.above) / 2 if astray or self._suspected_jump(model) else proposal
