"""Maps over the Brillouin zone, in two and three dimensions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from ...analysis.slices import at_energy, pocket
from ...model import Hamiltonian
from ...model.cell import integer_points
from ...observables import ImaginaryTimeGreen
from ...runtime.errors import InputError
from . import style
from .curves import profile_of
from .entries import Entry, View
from .momenta import allowed, nearest_of

_PIXELS = 360
_MARGIN = 1.12  # so that the momenta on the edge are seen whole


def outline(axes: Axes, model: Hamiltonian, symbol: str, colour: str, height: float = 0.0) -> float:
    """Draw the first zone in units of π or in Å⁻¹; in three dimensions, its cut at that height. Returns its reach."""
    from scipy.spatial import ConvexHull, HalfspaceIntersection

    cell, units = model.unit_cell, model.units
    neighbours = integer_points([2] * cell.dimensions) @ cell.reciprocal / units.momentum_scale
    neighbours = neighbours[np.linalg.norm(neighbours[:, :2], axis=1) > 1e-9]
    limits = (neighbours**2).sum(axis=1) / 2 - (0.999 * height * neighbours[:, 2] if cell.dimensions == 3 else 0)
    reach = float(np.sqrt(2 * limits.min()))
    if limits.min() > 0:
        corners = HalfspaceIntersection(np.column_stack([neighbours[:, :2], -limits]), np.zeros(2)).intersections
        axes.add_patch(
            Polygon(corners[ConvexHull(corners).vertices], fill=False, color=colour, linewidth=0.9, gid="zone")
        )
        reach = _MARGIN * np.abs(corners).max()
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set(xlabel=units.momentum_label(f"${symbol}_x$"), ylabel=units.momentum_label(f"${symbol}_y$"))
    return reach


def _draw(axes: Axes, entry: Entry, values: Any, label: str, symbol: str, k: Any = None) -> None:
    """Give each point the colour of the nearest `k`. Of a solid zone, draw the plane of the largest value."""
    model = entry.hamiltonian
    if model.dimensions == 1:
        raise InputError("A map of the zone needs two or three dimensions. Choose another --kind.")
    k = allowed(model, symbol) if k is None else k
    rest = model.unit_cell.folded(k[values.argmax()])[2:] / model.units.momentum_scale
    reach = outline(axes, model, symbol, "white", *rest)
    y, x = np.mgrid[-reach : reach : _PIXELS * 1j, -reach : reach : _PIXELS * 1j]  # type: ignore[misc]
    points = model.units.momentum_scale * np.stack([x, y, *(0 * x + height for height in rest)], axis=-1)
    shown = values[nearest_of(model.unit_cell, k, model.unit_cell.folded(points))[1]]
    image = axes.imshow(shown, cmap="magma", vmin=0, origin="lower", extent=(-reach, reach, -reach, reach))
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.02)
    if len(rest):
        style.explain(axes, model.units.momentum_label(f"${symbol}_z$") + f" = {rest[0]:.3g}")


def observable_map(axes: Axes, entry: Entry, view: View, name: str) -> None:
    """Draw a profile over the zone. Of one that belongs to bonds, draw the mean over them."""
    found = profile_of(entry, name)
    _draw(axes, entry, np.atleast_2d(found.values.mean).mean(axis=0), found.label, found.axis)


def fermi_surface(axes: Axes, entry: Entry, view: View) -> None:
    """Draw A at one energy. At μ it comes from G(k,β/2) if there is one, which needs no continuation."""
    for solver, green in entry.observables(ImaginaryTimeGreen).items():
        if view.energy is None and view.solver in (None, solver):
            _draw(axes, entry, green.weight_at_mu, "weight at μ", "k")
            return
    energy = view.energy or 0.0
    spectrum, label = entry.spectrum(view.solver), entry.with_unit(f"A(k,ω) at ω = {energy:g}")
    found, values = at_energy(spectrum, energy, view.energy_resolution, is_picture=True)
    if (patch := pocket(spectrum)) is None or entry.hamiltonian.dimensions == 1:
        _draw(axes, entry, values, label, "k", found.vectors)
        return
    x, y = np.moveaxis(patch[..., :2], -1, 0) / entry.units.momentum_scale
    image = axes.pcolormesh(x, y, values.reshape(x.shape), cmap="magma", vmin=0, shading="gouraud", rasterized=True)
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.02)
    axes.set(xlabel=entry.units.momentum_label("$k_x$"), ylabel=entry.units.momentum_label("$k_y$"), aspect="equal")
