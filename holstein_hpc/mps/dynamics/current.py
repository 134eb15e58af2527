"""The optical conductivity and the Drude weight at zero temperature, from the current in real time.

After a pulse of the electric field, Kubo's formula gives the current for each of the V sites as

    σ(t) = (2/π)·sum_rule + (2/V) ∫₀^t dt′ Im⟨J(t′)J⟩,        D δ(ω) + σ_reg(ω) = ∫₀^∞ dt cos ωt σ(t).

The imaginary part is a commutator, and so is causal. With a pulse on the bonds in the middle, σ(t) is therefore that of
an endless chain until the first wave reaches an end. We stop there. D/π is the level about which σ(t) then oscillates.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # It loads its parts on their first use, which most jobs never get to.

from ...greens.time_series import fourier_transform
from ...linalg.extrapolation import geometric_tail
from ...model import Hamiltonian
from ...observables import Conductivity
from ...runtime.records import Array
from ..accuracy import SHORT_CHAIN, Accuracy
from ..chain import Chain
from ..ground.dmrg import means
from ..tensors import mpo
from ..tensors.state import State, Term, elements
from .correlations import Measure, Series, Sizes, friedel_period
from .fourier import FEWEST_SAMPLES, fastest_speed
from .spectra import Refinable

_END_CELLS = 2  # in which a wave counts as having reached an end
_ARRIVED = 0.06  # the bound on what the ends have changed in σ(t), over σ(0), at which the evolution stops
_KAISER, _SIDE_LOBE = 6.0, 0.004  # the window that gives D, and the part of a regular line that leaks through it
_SHORTER = 0.75  # from one window to the next, in the error of D
_FASTEST_FALL, _SLOWEST_FALL = 0.5, 0.9  # of that error
_CURVATURE = 2.0  # we believe interactions to change d ln D/dn by no more than this
_CLEAR_GAP = 12.0  # times 1/T, which is thrice the lowest frequency that counts as regular
_MOMENTA = 512  # along the chain, for the bare Drude weight
_CUT = 2.0  # ∫|Δσ|dω of a sharp line, over the Gaussian at the last time


@dataclass(frozen=True)
class Current:
    """The operators of ⟨O(t) j⟩, where j = Σ envelope·j_b is the current of the bonds that get the pulse.

    O is the whole current J, the current near each end, and the polarisation Σ x n.
    """

    chain: Chain
    filling: tuple[int, ...]

    name, reference, gain, origins, focus = "current", "reference_of_current", 0, (0,), ()

    @property
    def length(self) -> int:
        return self.chain.model.supercell.shape[0]

    @property
    def is_whole(self) -> bool:
        """A short chain has no middle that is far from its ends, so all its bonds get the pulse."""
        return self.length <= SHORT_CHAIN

    @cached_property
    def _along(self) -> Array:
        """The distance in cells from the middle of the chain, at the place of each orbital."""
        model, along = self.chain.model, np.zeros(len(self.chain.kinds))
        cells = model.supercell.positions @ model.unit_cell.reciprocal[0] / (2 * np.pi)
        along[self.chain.orbitals] = cells - cells.mean()
        return along

    @cached_property
    def _of_hops(self) -> Array:
        return np.array([self._along[[hop.start, hop.end]].mean() for hop in self.chain.moving_hops])

    @property
    def _period(self) -> float:
        return min(friedel_period(self.chain, self.filling), self.length / 4)

    def _envelope(self, along: Array, width: float) -> Array:
        """Return a box of that many cells. With its sloping edges, it adds up to 1 over the copies of any bond."""
        return np.clip((width + 1) / 2 - np.abs(along), 0, 1) / width

    def _pulse(self, width: float) -> Array:
        """Return the weight of each hop. That of a long chain spans one period of the Friedel oscillation."""
        return np.ones(len(self._of_hops)) if self.is_whole else self.length * self._envelope(self._of_hops, width)

    def excited(self, ground: State, origin: int) -> State:
        """Return −i j|0⟩, which is real."""
        weighted = zip(self.chain.moving_hops, self._pulse(self._period), strict=True)
        terms = [hop.of_current(weight) for hop, weight in weighted if weight]
        raised = {place for term in terms for name, place in term.factors if name == "X"}
        roomy = ground.resized({place: ground.sites[place].phonon_states + 1 for place in raised})
        return mpo.applied(terms, roomy)

    def measure(self, ground: State, bra: State) -> Measure:
        hops, x = self.chain.moving_hops, self.chain.model.supercell.positions[:, 0]
        terms = [*(hop.term for hop in hops), *(Term(1.0, (("N", place),)) for place in self.chain.orbitals)]
        near_ends = [side * self._of_hops > self.length / 2 - _END_CELLS - 0.75 for side in (-1, 1)]
        currents = -np.array([np.ones(len(hops)), *near_ends]) * [hop.span for hop in hops]
        static = means(ground, "N", self.chain.orbitals)

        def measured(ket: State) -> Series:
            if not ket.norm:
                return np.zeros(4, complex)
            values = elements(bra, [*terms, Term(1.0, ())], ket)
            moved = values[len(hops) : -1] - static * values[-1]
            return np.r_[currents @ values[: len(hops)], 1j * (x - x.mean()) @ moved]

        return measured

    def static(self, ground: State) -> "Static":
        """Measure what the ground state alone tells."""
        chain, model, hops = self.chain, self.chain.model, self.chain.moving_hops
        energies = elements(ground, [Term(0.0, ()), *(hop.term for hop in hops)], ground)[1:].real
        of_hops = -np.pi / 2 * energies * np.square([hop.span for hop in hops]) / model.volume
        own, mean = float(of_hops @ self._pulse(self._period)), sum(self.filling) / model.volume
        carriers = min(mean, model.spins - mean)  # electrons or holes
        if self.is_whole or not carriers:
            return Static(own)
        density = means(ground, "N", chain.orbitals)

        def density_within(width: float) -> float:
            return float(self._envelope(self._along[chain.orbitals], width) @ density * self.length / model.volume)

        def scale_of(local: float) -> float:
            here, overall = np.sin(np.pi * np.array([local, mean]) / model.spins)
            return float(overall / max(here, overall / 10))

        local, wide = density_within(self._period), self._period * max(self.length // (2 * self._period), 2)
        sum_rule, of_wide = own * scale_of(local), of_hops @ self._pulse(wide) * scale_of(density_within(wide))
        uneven = float(abs(of_wide - sum_rule) / max(sum_rule, 1e-300))
        # Beside a commensurate insulator, D is proportional to the doping and not to the carriers.
        per_cell = 2 * sum(self.filling) / self.length
        doping = abs(per_cell - round(per_cell)) * self.length / (2 * model.volume) or carriers
        here, overall = _bare_drude_weights(model, np.outer([local / mean, 1], self.filling) / model.volume)
        of_band = abs(scale_of(local) * here - overall) / max(scale_of(local) * here, overall, 1e-300)
        of_all = uneven + abs(local - mean) * _CURVATURE + (2 / self.length) ** 2
        return Static(sum_rule, scale_of(local), of_all, abs((local - mean) * (1 / doping - 1 / carriers)) + of_band)


def _bare_drude_weights(model: Hamiltonian, fillings: Array) -> Array:
    """Return Σ ε″(k) over the filled bare states, which is proportional to D, for each row of fillings by spin."""
    supercell, cell = model.supercell, model.unit_cell
    along = np.outer((np.arange(_MOMENTA) + 0.25) / _MOMENTA, cell.reciprocal[0])
    bands = np.array([cell.bands(along + leg) for leg in supercell.momenta[: supercell.cells // supercell.shape[0]]])
    curvatures = (np.roll(bands, 1, 1) - 2 * bands + np.roll(bands, -1, 1)).ravel()[np.argsort(bands, axis=None)]
    sums = np.r_[0, np.cumsum(curvatures)]
    return np.abs(np.interp(fillings, np.linspace(0, 1, len(sums)), sums).sum(axis=1))


class Static(NamedTuple):
    """The ends change the density n in the middle of a chain. We scale to the mean one by the free sin πn."""

    sum_rule: float  # −(π/2) Σ E_b d_b² for each site, with that scale
    scale: float = 1.0
    error: float = 0.0  # relative, of taking the middle for an endless chain
    drude_error: float = 0.0  # what adds to that for D, which may depend more strongly on the density


def _integral(time: Array, odd: Array) -> Array:
    """Return ∫₀^t of an odd function, by a spline whose order suits a few samples in each period."""
    spline = scipy.interpolate.make_interp_spline(np.r_[-time[:0:-1], time], np.r_[-odd[:0:-1], odd], 7)
    integral = spline.antiderivative()(time)
    return integral - integral[0]


def _level(response: Array, fraction: float = 1.0) -> float:
    """Return the mean of σ(t) under Kaiser's window over that fraction of the time. It passes only low frequencies."""
    inside = 1 - (np.arange(len(response)) / (fraction * (len(response) - 1))) ** 2
    window = scipy.special.i0(_KAISER * np.sqrt(inside.clip(0))) - 1
    return float(scipy.integrate.trapezoid(window * response) / scipy.integrate.trapezoid(window))


@dataclass
class Optical(Refinable[Current]):
    """σ(ω) and D at successive stages. Each correlation has the rows of `Current`, and a last one with σ(t)."""

    static: Static = field(default=Static(0.0))  # of the last stage

    def add(self, accuracy: Accuracy, correlation: Series, sizes: Sizes, ground: State) -> None:
        """Add a stage, and shorten the time to that at which a wave reaches an end."""
        self.static, time = self.correlator.static(ground), self.transform.time
        rows = correlation[0, :, : len(time)] * self.static.scale
        response = 2 / np.pi * self.static.sum_rule + self._response(rows[0])
        super().add(accuracy, np.vstack([rows, response]), sizes, ground)
        if not self.correlator.is_whole:
            arrived = np.flatnonzero(self._echo > _ARRIVED * abs(response[0]))
            self.transform = replace(self.transform, time=time[: max(min(arrived, default=len(time)), FEWEST_SAMPLES)])

    def _response(self, correlation: Series) -> Array:
        """Return σ(t) − σ(0)."""
        time = self.transform.time
        return 2 * _integral(time, correlation.imag[: len(time)]) / self.correlator.chain.model.volume

    @property
    def _echo(self) -> Array:
        """This bounds what the ends have changed in σ(t): the charge that has come near them, times half its speed."""
        currents = np.array([self._response(row) for row in self.correlations[-1][1:3]])
        charge = np.abs(scipy.integrate.cumulative_trapezoid(currents, self.transform.time, initial=0)).sum(axis=0)
        return fastest_speed(self.transform.model) / 2 * np.maximum.accumulate(charge)

    @property
    def _norm(self) -> float:
        return max(self.static.sum_rule, 1e-9 * self.transform.model.energy_scale)

    def _drude_weight(self, response: Array) -> float:
        """A short chain is taken as it is. Its Drude peak lies at a finite frequency, and stays in σ(ω)."""
        return 0.0 if self.correlator.is_whole else np.pi * _level(response)

    def _split(self, response: Array) -> tuple[float, Array]:
        """Return D and σ_reg(ω ≥ 0) from σ(t), or their changes from its change."""
        transform = replace(self.transform, time=self.transform.time[: len(response)])
        response = response[: len(transform.time)]
        drude_weight = self._drude_weight(response)
        regular = (response - drude_weight / np.pi) * transform.gaussian
        return drude_weight, np.pi * fourier_transform(regular + 0j, transform.time, self._circle)[: len(self.omega)]

    @cached_property
    def _circle(self) -> Array:
        return self.transform.omega - self.transform.omega[0]

    @property
    def omega(self) -> Array:
        return self._circle[: len(self._circle) // 2 + 1]

    def _l1_change(self, change: Array) -> float:
        drude_weight, sigma = self._split(change)
        return float(scipy.integrate.trapezoid(np.abs(sigma), self.omega) + abs(drude_weight) / 2) / self._norm

    @property
    def fading(self) -> float:
        return self.transform.resolution / (2 if self.correlator.is_whole else 1)

    def distance(self, first: Series, second: Series) -> Array:
        """Return (∫|Δσ|dω + |ΔD|/2)/sum_rule.

        On a short chain ⟨J(t)J⟩ is a result of its own, so its change counts too, under a Gaussian twice as long.
        """
        samples = min(first.shape[-1], second.shape[-1])
        change = first[:, :samples] - second[:, :samples]
        found = self._l1_change(change[-1].real)
        if self.correlator.is_whole:
            window = np.exp(-((self.fading * self.transform.time) ** 2) / 2)
            found = max(found, np.abs(change[0] * window).max() / max(abs(self.correlations[-1][0, 0]), self._norm**2))
        return np.array([found])

    def _drude_change(self, other: Series) -> float:
        """Compare σ(t) with that of another calculation point by point, since their D could agree by chance."""
        samples = min(other.shape[-1], len(self.transform.time))
        return self._drude_weight(np.abs(self._last_response[:samples] - other[-1, :samples].real))

    @property
    def _last_response(self) -> Array:
        return self.correlations[-1][-1, : len(self.transform.time)].real

    @property
    def _tail_error(self) -> float:
        """Return the error from the end in time, if the oscillation of σ(t) goes on as in its second half."""
        response = self._last_response
        swing = np.abs(response - self._drude_weight(response) / np.pi)
        amplitude = (swing if self.correlator.is_whole else swing - self._echo / 2)[len(swing) // 2 :].max(initial=0)
        return _CUT * self.transform.last_gaussian * np.pi / 2 * float(amplitude) / self._norm

    @property
    def cut_error(self) -> Array:
        """On a long chain the ends cut the time, so there it counts as their error."""
        return np.array([self._tail_error if self.correlator.is_whole else 0.0])

    @property
    def _split_error(self) -> float:
        """Return the error of D from the finite time. Its changes to shorter windows go on as a geometric series."""
        response = self._last_response
        levels = [np.pi * _level(response, _SHORTER**power) for power in (2, 1, 0)]
        tail = geometric_tail(np.abs(np.diff(levels)), _FASTEST_FALL, _SLOWEST_FALL, noise=1e-300).size
        return min(tail + _SIDE_LOBE * abs(np.pi * response[0] - levels[-1]), 2 * self.static.sum_rule)

    def stray_weight(self, charge_gap: float) -> float:
        """A chain with a clear gap has no Drude weight. What it shows is that of an end, or of a domain wall."""
        is_insulator = charge_gap * self.transform.time[-1] > _CLEAR_GAP
        return abs(self._drude_weight(self._last_response)) if is_insulator else 0.0

    def _errors_of_ends(self, charge_gap: float) -> tuple[float, float]:
        """Return the errors that the ends of a long chain give to D and to the whole spectrum."""
        echo, drude_weight = self._echo, abs(self._drude_weight(self._last_response))
        of_split = self._split_error + np.pi * _level(echo) + self.static.drude_error * drude_weight
        of_split = max(of_split, self.stray_weight(charge_gap))
        of_echo = np.pi / 2 * float(np.max(echo * self.transform.gaussian))
        of_spectrum = self._tail_error + (of_split + of_echo) / self._norm + self.static.error
        return of_split + self.static.error * drude_weight, of_spectrum

    def _sum_rule_miss(self) -> float | None:
        """Hold the f-sum rule against a D that does not come from it: that of the charge which the pulse has moved.

        A current that winds around a tube moves no charge, so there is then no such check.
        """
        chain = self.correlator.chain
        if chain.current_winds:
            return None
        moved = 2 * self.correlations[-1][3, : len(self.transform.time)].imag / chain.model.volume
        return np.pi / 2 * _level(moved - self._last_response) / self._norm

    def conductivity(self, charge_gap: float, capped: "Optical | None" = None) -> Conductivity:
        """Return the last stage. Its errors include the change to any calculation with fewer phonon states."""
        response, time = self._last_response, self.transform.time
        drude_weight, sigma = self._split(response)
        weight = scipy.integrate.cumulative_trapezoid(sigma, self.omega, initial=0)
        of_drude = self.remaining_fraction * self._drude_change(self.coarser)
        of_spectrum = self.truncation_error + self.cut_error
        if capped:
            of_drude += self._drude_change(capped.correlations[-1])
            of_spectrum += self.distance(capped.correlations[-1], self.correlations[-1])
        miss, of_ends, finite_size_error = self._sum_rule_miss(), 0.0, None
        if not self.correlator.is_whole:  # The two ways to D differ by twice the miss, and either may be the right one.
            of_drude = max(of_drude, 2 * abs(miss or 0) * self.static.sum_rule)
            of_ends, finite_size_error = self._errors_of_ends(charge_gap)
        return Conductivity(
            omega=self.omega,
            sigma=sigma,
            integrated_weight=weight,
            drude_weight=drude_weight,
            drude_weight_error=of_drude + of_ends,
            regular_weight=float(weight[-1]),
            sum_rule=self.static.sum_rule,
            sum_rule_miss=miss,
            spectrum_error=float(of_spectrum[0]),
            finite_size_error=finite_size_error,
            time=time,
            current_correlation=self.correlations[-1][0, : len(time)],
        )
