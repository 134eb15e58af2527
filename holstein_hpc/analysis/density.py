"""The density of a result in the units of an experiment, and its Fermi momentum, for `show` and for tables."""

import math
from typing import Any

import numpy as np

from ..model import Holstein, carriers
from ..model.cell import Cell
from ..observables import SolverResult
from ..runtime.records import Quantity
from ..storage.results import Result
from ..workflow.loading import job_of
from .fermi_surface import FermiSurface, Pocket, fermi_surface, sphere_radius

_DIGITS = 5
_ALIKE = 0.02  # the relative difference up to which radii count as equal
_SHAPES = {1: "segment", 2: "circle", 3: "sphere"}


def _density(part: SolverResult, settings: Any, model: Holstein) -> Quantity | None:
    """Return the electrons on a site, with the digits that are known, or None for a single carrier."""
    if given := getattr(settings, "density", None):
        return Quantity(given, digits=_DIGITS)
    if (found := part.numbers().get("density")) and found.value > 0:
        error = max((error for error in found.errors if error > 0), default=1e-9 * found.value)
        return Quantity(found.value, digits=int(np.clip(1 + np.log10(found.value / error), 1, _DIGITS)))
    electrons = np.sum(getattr(settings, "electrons", None) or 0)
    is_sea = electrons > 1 and hasattr(settings, "filling")  # two on the infinite lattice have no density
    return Quantity(float(electrons / model.volume), digits=_DIGITS) if is_sea else None


def _alike(pockets: list[Pocket]) -> list[list[Pocket]]:
    """Group the pockets that are copies of each other, as valleys are."""
    groups: list[list[Pocket]] = []
    for pocket in pockets:
        first = groups[-1][0] if groups else None
        if first and first.band == pocket.band and math.isclose(first.k_f, pocket.k_f, rel_tol=_ALIKE):
            groups[-1].append(pocket)
        else:
            groups.append([pocket])
    return groups


def _place(cell: Cell, pocket: Pocket) -> str:
    for name, point in cell.points.items():
        if min(np.linalg.norm(cell.folded(pocket.centre - sign * point)) for sign in (1, -1)) < 0.1 * pocket.least:
            return name
    return f"({', '.join(f'{round(k / np.pi, 2) + 0:g}' for k in pocket.centre)})π"


def _in_words(group: list[Pocket], cell: Cell) -> str:
    first, shape = group[0], _SHAPES[cell.dimensions]
    count = "One pocket" if len(group) == 1 else f"{len(group)} equal pockets"
    places = " and ".join(dict.fromkeys(_place(cell, pocket) for pocket in group))
    text = f"{count} of {'holes' if first.is_of_holes else 'electrons'} around {places}"
    text += f" in band {first.band + 1} of {cell.size}" if cell.size > 1 else ""
    if math.isclose(first.least, first.most, rel_tol=_ALIKE):
        return f"{text}, with the radius k_F."
    span = f"{first.least / first.k_f:.2f} to {first.most / first.k_f:.2f}"
    return f"{text}. The radius goes from {span} k_F, and a {shape} of the radius k_F has the same size."


def _sentences(surface: FermiSurface, model: Holstein, filling: float) -> list[str]:
    cell = model.hamiltonian.unit_cell
    if surface.is_flat:
        return ["The Fermi level lies in a flat band, so there is no k_F."]
    texts = [_in_words(group, cell) for group in _alike(surface.pockets)]
    for band in surface.open_bands:
        owner = f"That of band {band + 1} of {cell.size}" if cell.size > 1 else "It"
        texts.append(f"{owner} is open, or no simple pocket, so it has no single k_F.")
    if surface.open_bands and cell.size == 1:
        radius, length = sphere_radius(cell, min(filling, 1 - filling)), model.lattice_constant
        size = f"{radius / length:.3g} Å⁻¹" if length else f"{radius / np.pi:.3g} π/a"
        sea = "holes" if filling > 0.5 else "electrons"
        texts.append(f"Its {sea} would fill a {_SHAPES[cell.dimensions]} of the radius {size}.")
    if not texts:
        if min(filling, 1 - filling) < 1e-10:
            return [f"All states are {'full' if filling > 0.5 else 'empty'}, so there is no k_F."]
        if abs(math.remainder(filling * cell.size, 1)) > 1e-10:
            return ["It is too small to be resolved."]
        return ["The Fermi level lies in a gap, or where two bands touch, so there is no k_F."]
    if model.lattice_constant and not model.spinful:
        texts.append("The model is spinless, so each state holds one electron and not two.")
    return texts


def _fermi_rows(model: Holstein, density: Quantity) -> dict[str, Quantity]:
    filling = min(density.value / model.hamiltonian.spins, 1)
    surface, rows = fermi_surface(model.hamiltonian.unit_cell, filling), {}
    radii = np.squeeze([np.mean([pocket.k_f for pocket in group]) for group in _alike(surface.pockets)])
    digits = min(density.digits or 3, 3)
    if radii.size and not model.wannier:  # whose a is just 1 Å
        rows["k_F"] = Quantity(radii / np.pi, unit="π/a", digits=digits)
    if radii.size and model.lattice_constant:
        rows["k_F_per_angstrom"] = Quantity(radii / model.lattice_constant, unit="Å⁻¹", digits=digits)
    return rows | {"bare_fermi_surface": Quantity(_sentences(surface, model, filling))}


def density_rows(result: Result) -> dict[str, dict[str, Quantity]]:
    """Return the rows of each solver that works at a density."""
    job, found = job_of(result), {}
    for solver, part in result.parts().items():
        settings = job.settings.get(solver) if job else None
        if not (job and (density := _density(part, settings, job.model))):
            continue
        model, in_cell = job.model.hamiltonian, density.value * job.model.hamiltonian.orbitals
        rows = {"electrons_per_site": density, "electrons_per_cell": density.with_value(in_cell)}
        if volume := carriers.cell_volume(model):
            unit = carriers.unit_in(model.dimensions)
            rows["carriers"] = Quantity(in_cell / volume, unit=unit, digits=density.digits)
        is_polarised = np.ptp(getattr(settings, "electrons", None) or 0) > 1  # each spin has its own k_F
        found[solver] = rows if is_polarised else rows | _fermi_rows(job.model, density)
    return found
