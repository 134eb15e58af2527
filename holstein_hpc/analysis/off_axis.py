"""A spectrum that knows its self-energy gives G anywhere above the real axis, and at any energy of a band."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..greens import uneven
from ..greens.dyson import spectral_function
from ..greens.frequencies import Complex, fermi
from ..observables import SpectralFunction
from ..runtime.records import Array, as_stored

_EXACT = 1e-6  # of the highest peak, up to which Dyson's equation with the mean Σ gives A
_FINE_PATH = 0.3  # the longest step, in radians, of momenta that stand for a continuous path
_PIECES = 600  # of such a path
_LEVELS = 4000  # energies of the bands, between which a map of the zone interpolates


def _bands(spectrum: SpectralFunction, k: Array) -> Array:
    """Return ε − μ as [k, band]."""
    return spectrum.hamiltonian_for("A self-energy").unit_cell.bands(k) - (spectrum.mu or 0)


def dyson_green(spectrum: SpectralFunction, z: Complex, self_energy: Complex) -> Complex:
    """Return G = 1/(z + μ − ε_k − Σ) as [k, z], averaged over the bands."""
    bands = _bands(spectrum, spectrum.vectors).T
    return np.mean([1 / (z - band[:, None] - self_energy) for band in bands], axis=0)


def beyond_dyson(spectrum: SpectralFunction) -> Array | None:
    """Return the part of A that the mean of Σ over the orbitals misses, or None where Σ is the same for all."""
    assert spectrum.self_energy is not None
    green = dyson_green(spectrum, spectrum.omega + 1j * spectrum.broadening, spectrum.self_energy)
    rest = spectrum.a - spectral_function(green)
    return rest if np.abs(rest).max() > _EXACT * spectrum.a.max() else None


def self_energy_at(spectrum: SpectralFunction, z: Complex) -> Complex:
    """Return Σ(k,z) = Σ_static − ∫dω Im Σ(ω + iη)/π(z − iη − ω) as [k, z], which is exact for Im z > η."""
    assert spectrum.self_energy is not None and spectrum.static_self_energy is not None
    density, above = spectral_function(spectrum.self_energy), z - 1j * spectrum.self_energy_broadening
    return spectrum.static_self_energy[:, None] + uneven.hilbert(spectrum.omega, density, above)


def on_even_grid(spectrum: SpectralFunction, broadening: float, omega: Array) -> SpectralFunction:
    """Return the spectrum of an impurity solver at ω + i·broadening, which is its true A under a Lorentzian."""
    z, elsewhere = omega + 1j * broadening, spectrum.elsewhere

    def moved(k: Array) -> SpectralFunction:
        return on_even_grid(spectrum.at(k), broadening, omega)

    a = spectral_function(dyson_green(spectrum, z, self_energy_at(spectrum, z)))
    lost: dict[str, Any] = dict.fromkeys(("removal", "self_energy", "self_energy_resolution", "dos", "weighted"))
    return replace(spectrum, omega=omega, a=a, broadening=broadening, elsewhere=elsewhere and moved, **lost)


def along_path(spectrum: SpectralFunction, rows: list[int], pieces: int = _PIECES) -> SpectralFunction | None:
    """Cut the path through these rows into about that many pieces, and return the mean of A over each.

    So a band stays continuous, however much narrower its peaks are than v·Δk. Σ is interpolated, and a piece that runs
    from ε₁ to ε₂ has A = [arg(ζ − ε₂) − arg(ζ − ε₁)]/π(ε₂ − ε₁), with ζ = ω + iη + μ − Σ. The result is None if the
    momenta are too far apart for a path, or if Σ does not give A.
    """
    if spectrum.self_energy is None or len(rows) < 2 or np.any(np.diff(rows) != 1):
        return None
    k = spectrum.vectors[rows]
    if np.linalg.norm(np.diff(k, axis=0), axis=1).max() > _FINE_PATH or beyond_dyson(spectrum) is not None:
        return None
    parts = max(pieces // (len(k) - 1), 1)
    places = np.arange(parts * (len(k) - 1) + 1) / parts
    ends = np.transpose([np.interp(places, np.arange(len(k)), component) for component in k.T])
    bands, zeta = _bands(spectrum, ends), spectrum.omega + 1j * spectrum.broadening - spectrum.self_energy[rows]
    a = np.zeros((len(places) - 1, len(spectrum.omega)))
    for piece, place in enumerate((places[1:] + places[:-1]) / 2):
        below, fraction = int(place), place % 1
        here = (1 - fraction) * zeta[below] + fraction * zeta[below + 1]
        for first, last in zip(bands[piece], bands[piece + 1], strict=True):
            rise = abs(last - first) + 1e-12
            angle = np.arctan2(rise * np.abs(here.imag), (here.real - first) * (here.real - last) + here.imag**2)
            a[piece] += angle / (np.pi * rise * bands.shape[1])
    removal = None if spectrum.removal is None else a * fermi(spectrum.omega, spectrum.beta)
    middles = as_stored((ends[1:] + ends[:-1]) / 2)
    return replace(spectrum, k=middles, a=a, removal=removal, self_energy=None, spectrum_error=None, distances=None)


def over_plane(spectrum: SpectralFunction, k: Array, weights: Array) -> Array:
    """Return A @ weights of a local Σ as the mean over each pixel of the momenta [side, side, D].

    A pixel spans |∇ε|Δk in energy, and the integral of A over ε is arctan[(ε − Re ζ)/Im ζ]/π.
    """
    assert spectrum.self_energy is not None
    bands = _bands(spectrum, k.reshape(-1, k.shape[-1])).reshape(*k.shape[:2], -1)
    spans = np.hypot(*np.gradient(bands, axis=(0, 1))) + spectrum.broadening / 10
    used = weights > 1e-6 * weights.max()
    zeta = (spectrum.omega + 1j * spectrum.broadening - spectrum.self_energy[0])[used]
    levels = np.linspace((bands - spans).min(), (bands + spans).max(), _LEVELS)
    below = np.arctan((levels[:, None] - zeta.real) / zeta.imag) @ weights[used] / np.pi
    high, low = (np.interp(bands + side * spans / 2, levels, below) for side in (1, -1))
    return ((high - low) / spans).mean(axis=-1)
