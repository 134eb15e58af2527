"""A spectrum along a line through the zone, and over the zone at one energy."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..greens.kpm import Expansion
from ..model import momenta
from ..model.cell import Cell, Indices, integer_points
from ..model.hamiltonian import Term
from ..observables import SpectralFunction
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.records import Array, as_stored
from . import off_axis
from .fermi import from_fermi_level
from .spectra import FULL_WIDTH, least_broadening, usual_broadening

POINTS = 201  # of a cut whose momenta are ours to choose
_POCKET = 0.7  # of the zone, below which the span of a theory's momenta marks a small Fermi surface
_ON_LINE = 1e-6  # radians
_SIDE, _PIXELS = 72, 216  # momenta along each vector of a map, and of the picture of a local Σ


def ends_of(spectrum: SpectralFunction, start: Any, end: Any) -> Array:
    """Turn the ends of a cut, as a job would give momenta, into Cartesian vectors."""
    cell, key = spectrum.hamiltonian_for("A cut").unit_cell, "the end of a cut"
    ends = np.pi * momenta.vectors(key, momenta.checked(key, [start, end]), cell)
    if np.linalg.norm(ends[1] - ends[0]) < _ON_LINE:
        raise checks.reject(key, end, "that is where it starts")
    return ends


def _images(spectrum: SpectralFunction, around: Array, reach: int) -> tuple[Array, Indices]:
    """Return its momenta and their mirror images in the zones `around` a point, and the row of each."""
    cell, k = spectrum.hamiltonian_for("A cut").unit_cell, spectrum.vectors
    rows = np.tile(np.arange(len(k)), 1 + spectrum.is_even)
    near = around + cell.folded(np.concatenate([k, -k])[: len(rows)] - around)
    copies = (near + (integer_points([reach] * cell.dimensions) @ cell.reciprocal)[:, None]).reshape(-1, k.shape[1])
    first = np.unique(np.rint(copies / _ON_LINE + 0.31), axis=0, return_index=True)[1]
    return copies[first], rows[first % len(rows)]


def covers_zone(spectrum: SpectralFunction) -> bool:
    supercell = spectrum.hamiltonian_for("A cut").supercell
    return bool(supercell and not spectrum.is_path and len(spectrum.k) >= supercell.cells)


def _zones(cell: Cell, ends: Array) -> int:
    """Count the zones on each side of a line's middle that it reaches into."""
    return 1 + int(np.abs((ends[1] - ends[0]) @ np.transpose(cell.vectors)).max() / (4 * np.pi) + 0.5)


def _with_rows(spectrum: SpectralFunction, k: Array, rows: Indices, weights: Array) -> SpectralFunction:
    """Return a spectrum whose rows are sums of the old `rows` with these `weights`, both as [k, neighbour]."""

    def mixed(values: Any) -> Any:
        return None if values is None else np.einsum("kn,kn...->k...", weights, values[rows])

    def expansion(broadening: float) -> Expansion:
        assert spectrum.expansion is not None
        return replace(whole := spectrum.expansion(broadening), moments=mixed(whole.moments))

    changes = {name: mixed(getattr(spectrum, name)) for name in ("a", "removal", "default_model", "spectrum_error")}
    return replace(spectrum, k=as_stored(k), expansion=spectrum.expansion and expansion, twists=None, **changes)


def _interpolated(spectrum: SpectralFunction, wanted: Array, k: Array, rows: Indices) -> SpectralFunction:
    """Interpolate linearly within the triangles between the computed momenta."""
    from scipy.spatial import Delaunay

    triangles = Delaunay(k, qhull_options="QJ")
    inside = triangles.find_simplex(wanted, tol=1e-7)
    transform = triangles.transform[inside]
    weights = np.einsum("kij,kj->ki", transform[:, :-1], wanted - transform[:, -1])
    return _with_rows(spectrum, wanted, rows[triangles.simplices[inside]], np.c_[weights, 1 - weights.sum(axis=1)])


def _on_line(spectrum: SpectralFunction, ends: Array, points: int, interpolate: bool) -> SpectralFunction:
    cell, length = spectrum.hamiltonian_for("A cut").unit_cell, np.linalg.norm(ends[1] - ends[0])
    wanted = np.linspace(ends[0], ends[1], points)
    if spectrum.elsewhere:
        return spectrum.at(as_stored(wanted))
    k, rows = _images(spectrum, ends.mean(axis=0), _zones(cell, ends))
    if interpolate and cell.dimensions > 1 and covers_zone(spectrum):
        return _interpolated(spectrum, wanted, k, rows)
    direction = (ends[1] - ends[0]) / length
    along = (k - ends[0]) @ direction
    is_on = np.linalg.norm(k - ends[0] - np.outer(along, direction), axis=1) < _ON_LINE
    is_inside = is_on & (np.abs(along - length / 2) < length / 2 + _ON_LINE)
    order = np.flatnonzero(is_on if interpolate else is_inside)
    order = order[np.argsort(along[order])]
    if len(order) < 2:
        hint = "give interpolate=True" if covers_zone(spectrum) else "run the job with momenta on it"
        raise InputError(f"{is_inside.sum()} of the computed momenta lie on this line. Choose another, or {hint}.")
    if not interpolate:
        return _with_rows(spectrum, k[order], rows[order, None], np.ones((len(order), 1)))
    places = np.interp(np.linspace(0, length, points), along[order], np.arange(len(order)))
    below = np.minimum(places.astype(int), len(order) - 2)
    return _with_rows(spectrum, wanted, rows[order][below[:, None] + [0, 1]], np.c_[below + 1 - places, places - below])


def on_line(
    spectrum: SpectralFunction, ends: Array, points: int = POINTS, interpolate: bool = False
) -> SpectralFunction:
    """Return the spectrum along a line: at its own momenta there, or at that many `points`, exact or interpolated."""
    found = _on_line(spectrum, ends, checks.integer("points", points, 2, 10**4), interpolate)
    distances = np.linalg.norm(found.vectors - ends[0], axis=1)
    return replace(found, distances=distances, has_own_momenta=True, is_path=True, k_weights=None)


def _plane(cell: Cell, side: int) -> Array:
    """Return the momenta [side, side, D] in the plane of the first two reciprocal vectors, or [side, 1] of a chain."""
    return np.moveaxis(np.indices((side,) * min(cell.dimensions, 2)), 0, -1) / side @ cell.reciprocal[:2]


def pocket(spectrum: SpectralFunction) -> Array | None:
    """Return the momenta [x, y, D] of a square around those of a dilute polar metal, or None for any other spectrum.

    Its own momenta span just its Fermi surface, which a grid over the whole zone would miss.
    """
    model, k = spectrum.hamiltonian_for("A map at one energy"), spectrum.vectors
    if not (spectrum.elsewhere and Term.LONG_RANGE in model.terms and spectrum.mu is not None):
        return None
    span, axes = np.ptp(k, axis=0).max(), np.eye(model.dimensions)[:2]
    if not 0 < span < _POCKET * np.linalg.norm(model.unit_cell.reciprocal, axis=1).min():
        return None
    offsets = np.moveaxis(np.indices((_SIDE + 1,) * len(axes)), 0, -1) / _SIDE - 0.5
    return (k.min(axis=0) + k.max(axis=0)) / 2 + span * offsets @ axes


def at_energy(
    spectrum: SpectralFunction, energy: float, resolution: float | None, is_picture: bool = False
) -> tuple[SpectralFunction, Array]:
    """Return a spectrum with the momenta of the zone or its `pocket`, and A under a Gaussian of that full width.

    The energy counts from the Fermi level, if there is one. The picture of a local Σ has the means over its pixels,
    so that a sharp Fermi surface stays a closed line.
    """
    spectrum = spectrum if spectrum.removal is None else from_fermi_level(spectrum)
    model = spectrum.hamiltonian_for("A map at one energy")
    cell = model.unit_cell
    if not (spectrum.weighted or covers_zone(spectrum)):
        raise InputError(
            'A map at one energy needs spectra over the whole zone, as from [theory], [maxent] or ed.k = "all".'
        )
    if not spectrum.omega[0] <= checks.number("energy", energy) <= spectrum.omega[-1]:
        raise checks.reject(
            "energy", energy, f"the spectrum runs from {spectrum.omega[0]:.3g} to {spectrum.omega[-1]:.3g}"
        )
    patch = pocket(spectrum)
    reach = model.half_bandwidth if patch is None else np.ptp(cell.bands(spectrum.vectors)[:, 0])
    usual = max(usual_broadening(spectrum), least_broadening(spectrum), reach / 40)
    width = usual if resolution is None else checks.number("energy_resolution", resolution, 0)
    squares = ((spectrum.omega - energy) * FULL_WIDTH / max(width, spectrum.step_at(energy))) ** 2
    weights = spectrum.widths * np.exp(-squares / 2)
    weights /= weights.sum()
    if not spectrum.weighted:
        return spectrum, spectrum.a @ weights
    has_pixels = is_picture and cell.dimensions > 1 and spectrum.is_of_impurity
    plane = _plane(cell, _PIXELS if has_pixels else _SIDE) if patch is None else patch
    k = plane.reshape(-1, cell.dimensions)
    k = cell.folded(k) if patch is None else k
    values = off_axis.over_plane(spectrum, plane, weights).ravel() if has_pixels else spectrum.weighted(k, weights)
    return replace(spectrum, k=as_stored(k), is_path=False), values
