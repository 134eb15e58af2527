"""A(k,ω) of any solver in one form, and what follows from it: the self-energy and the photoemission signal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special

from ..kpm.green import Expansion, count_for, inverse_bare_green
from ..model import Holstein
from ..runtime import advice, checks
from ..runtime.doubts import Code
from ..runtime.errors import InputError, Lacking
from ..runtime.records import Array
from ..workflow.results import Result, job_of

_FULL_WIDTH = float(np.sqrt(8 * np.log(2)))  # of a Gaussian, over its standard deviation
_ENVELOPE, _FEW_MOMENTS = Code("only an envelope"), Code("The moments are too few")
_NO_MOMENTS = Code("This file has no moments")
_NEGLIGIBLE = 1e-4  # the share of a blur that may come from momenta which were not computed


@dataclass(frozen=True)
class Spectrum:
    solver: str
    result: Result
    model: Holstein | None  # None for a table of G(τ)
    k: Array  # as the result holds them
    omega: Array
    a: Array
    removal: Array | None  # the occupied part; None for an empty lattice
    mu: float | None = None  # where ω counts from it
    beta: float | None = None
    filling: float | None = None  # the share of all states that is occupied
    is_even: bool = False  # whether A(−k) = A(k)
    is_envelope: bool = False

    def known_model(self, what: str) -> Holstein:
        if self.model is None:
            raise InputError(f"{what} needs a model, which the continuation of a table lacks.")
        return self.model


def spectra_of(result: Result) -> dict[str, Spectrum]:
    """By solver."""
    ed, maxent, qmc, polaron, job = result.ed, result.maxent, result.qmc, result.polaron, job_of(result)
    found, model = {}, job.model if job else None
    if ed and ed.k is not None and ed.omega is not None and ed.a_plus is not None and ed.a_minus is not None:
        removal = ed.a_minus if ed.a_minus.any() else None
        found["ed"] = Spectrum("ed", result, model, ed.k, ed.omega, ed.a_plus + ed.a_minus, removal, beta=ed.beta)
        if job:
            settings, torus = job.settings["ed"], job.model.torus
            filling = sum(settings.filling(job.model)) / (job.model.spins * torus.sites)
            found["ed"] = replace(found["ed"], filling=filling, is_even=torus.is_real and settings.momentum == "all")
    if maxent and maxent.a is not None and maxent.omega is not None:
        removal = maxent.a * scipy.special.expit(-maxent.beta * maxent.omega)
        k, mu = (qmc.k, qmc.mu) if qmc else (np.full(len(maxent.a), np.nan), 0.0)
        filling = qmc.density.mean / model.spins if qmc and model else None
        found["qmc"] = Spectrum(
            "qmc", result, model, k, maxent.omega, maxent.a, removal, mu, maxent.beta, filling, True, True
        )
    if polaron and polaron.a is not None and polaron.omega is not None:
        found["polaron"] = Spectrum("polaron", result, model, polaron.k, polaron.omega, polaron.a, None)
    return found


def chosen(result: Result, solver: str | None) -> Spectrum:
    found = spectra_of(result)
    if not found and not result.complete:
        raise Lacking("This result has no A(k,ω) yet, since its run is unfinished. Run the job again to resume.")
    if not found:
        raise Lacking("This result has no A(k,ω). That needs ed.moments, polaron.moments, or [qmc] with [maxent].")
    if solver is None and len(found) > 1:
        raise InputError(
            f"This result has the spectra of {' and '.join(found)}. Choose one, as in solver={next(iter(found))!r}."
        )
    solver = "qmc" if solver == "maxent" else solver or next(iter(found))
    return found[checks.choice("solver", solver, *found)]


def _expansion(spectrum: Spectrum, broadening: float) -> Expansion | None:
    ed, polaron = spectrum.result.ed, spectrum.result.polaron
    if spectrum.solver == "ed" and ed and ed.moments:
        return ed.moments.expansion(broadening)
    if spectrum.solver == "polaron" and polaron and polaron.moments is not None:
        return Expansion(polaron.moments, polaron.centre or 0.0, polaron.half_width or 1.0)
    return None


def least_broadening(spectrum: Spectrum) -> float:
    """That for which its moments are enough."""
    expansion = _expansion(spectrum, 1e-9)
    return 1.01 * expansion.least_broadening if expansion else 0.0


def self_energy(spectrum: Spectrum, broadening: float) -> tuple[Any, list[str]]:
    """Σ = z − ε_k − 1/G as [k, ω] at z = ω + i·broadening, and the doubts about it."""
    model, z = (
        spectrum.known_model("A self-energy"),
        spectrum.omega + 1j * checks.number("broadening", broadening, above=0),
    )
    vectors = spectrum.k if spectrum.k.ndim > 1 else np.outer(spectrum.k, np.eye(model.dimensions)[0])
    bare, doubts = inverse_bare_green(model.hamiltonian, vectors, z + (spectrum.mu or 0)), list[str]()
    if expansion := _expansion(spectrum, broadening):
        if broadening < expansion.least_broadening:
            count = advice.round_up(count_for(expansion.half_width, broadening))
            finding = (
                f"The moments are too few for a broadening of {broadening:g}, so this self-energy has false ripples. "
                f"Use one of {1.01 * expansion.least_broadening:.3g}."
            )
            doubts.append(_FEW_MOMENTS(finding, advice.change("Or raise", f"{spectrum.solver}.moments", count)))
        return bare - expansion.inverse_green(z), doubts
    step, weights = spectrum.omega[1] - spectrum.omega[0], spectrum.a / spectrum.a.sum(axis=1, keepdims=True)
    green = np.zeros(bare.shape, complex)
    for part in np.array_split(np.arange(len(z)), len(z) // 512 + 1):  # each cell as a box of its width
        apart = z[part] - spectrum.omega[:, None]
        green[:, part] = weights @ (np.log((apart + step / 2) / (apart - step / 2)) / step)
    if spectrum.is_envelope:
        doubt = _ENVELOPE("Maximum entropy gives only the envelope of A, so this self-energy is only an envelope too.")
    else:
        finding = "This file has no moments, so its self-energy also holds the width of its peaks."
        doubt = _NO_MOMENTS(finding, "Run the job again.")
    return bare - 1 / green, [doubt]


def _blurred_in_momentum(spectrum: Spectrum, signal: Array, width: float) -> Array:
    """Under a Gaussian of that standard deviation, over all momenta of the torus, whether computed or not."""
    model, k = spectrum.known_model("A resolution in momentum"), spectrum.k.reshape(len(spectrum.k), -1)
    every, rows = k, np.arange(len(k))
    if len(k) < model.torus.cells:
        every, rows = model.momenta(), np.full(model.torus.cells, -1)
        for sign in (-1, 1) if spectrum.is_even else (1,):
            rows[model.torus.nearest_momentum(sign * k)[0]] = np.arange(len(k))
    squares = np.array([(model.unit_cell.folded(every - one) ** 2).sum(axis=1) for one in k])
    mixing = scipy.special.softmax(-squares / (2 * width**2), axis=1)
    if len(lacking := np.flatnonzero((rows < 0) & (mixing.max(axis=0) > _NEGLIGIBLE))):
        raise InputError(
            f"This resolution in momentum mixes in momenta that were not computed, such as that of index {lacking[0]}. "
            'Run the job with ed.k = "all", or lower the resolution.'
        )
    return mixing[:, rows >= 0] @ signal[rows[rows >= 0]]


def photoemission(spectrum: Spectrum, energy_resolution: float, momentum_resolution: float) -> Array:
    """f(ω)A(k,ω) under Gaussians of these full widths at half maximum. In ED, fA is A⁻."""
    import scipy.ndimage

    widths = [
        checks.number(name, value, 0) / _FULL_WIDTH
        for name, value in (("energy_resolution", energy_resolution), ("momentum_resolution", momentum_resolution))
    ]
    if (signal := spectrum.removal) is None:
        raise InputError("Photoemission removes an electron, and this lattice has none. Use ed.electrons = 1 or more.")
    if widths[0]:
        step = spectrum.omega[1] - spectrum.omega[0]
        signal = scipy.ndimage.gaussian_filter1d(signal, widths[0] / step, axis=1, mode="constant", truncate=6)
    return _blurred_in_momentum(spectrum, signal, widths[1]) if widths[1] else signal
