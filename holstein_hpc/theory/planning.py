"""Memory and time of an approximate theory, and the meshes that they allow."""

import math
from dataclasses import replace

import numpy as np

from ..greens.frequencies import STENCIL
from ..model import Hamiltonian
from ..runtime import threads
from ..runtime.memory import PROGRAM_BYTES
from ..runtime.records import Cost
from . import impurity
from .dispersion import K_AT_ONCE, PHONONS_AT_ONCE
from .fan_migdal import long_ranged, operator_pairs, operator_terms, short_ranged
from .long_range.rays import MOMENTA_AT_ONCE
from .meshes import Mesh, Window, has_scalar_self_energy, is_dressed_in_k
from .nrg import planning as nrg_planning
from .settings import ENOUGH, TheorySettings
from .transport.planning import transport_seconds

_LONGEST, _COSTLY = 600.0, 3.0  # seconds of one core for one mesh
_ITERATIONS, _FROM_COARSER = 13, 6  # from bare electrons, and from the Σ of a coarser mesh
_SEARCH = 4  # sums over the zone in which Migdal's theory finds the density of a given μ
_USUAL_GOAL = 0.003  # at which the levels of `_likely_levels` were counted, on random jobs
_MORE_LEVELS, _SPREAD = 2, (0.5, 2.2)  # than the likeliest, at most; and of the time of given meshes
# The true time over `seconds`, which decides on the meshes, and so must stay as it is for a job to keep its result.
_PACE, _PACE_OF_ITERATIONS, _PACE_OF_RAYS = 0.55, 0.42, 0.3
_COARSEST = -12
_COPIES = {"migdal": 6, "cumulant": 6, "dmft": 18, "self-consistent": 18}  # of Σ in real space
_COPIES_OF_THE_CUMULANT = 24  # of one band's G, whose times are a finer grid
_LEAST_PIECE = 2**20  # numbers that a thread holds for any sum over the zone
_FERMI_SURFACE = {1: 20, 2: 100, 3: 200}  # momenta at which the rays are summed for its means


def _elements(mesh: Mesh) -> int:
    """Count the matrix elements of Σ in real space."""
    return math.prod(2 * reach + 1 for reach in mesh.reach) * mesh.model.orbitals**2


def _seconds_of_eigenstates(model: Hamiltonian) -> float:
    """Return the time for those at one momentum. Few orbitals have compiled code."""
    orbitals = model.orbitals
    return (orbitals > 1) * (2.5e-8 * orbitals**3 if orbitals <= 4 else 4e-7 * orbitals**2)


def _seconds_of_rays(mesh: Mesh) -> float:
    model, settings = mesh.model, mesh.settings
    if not (branches := len(long_ranged(model))):
        return 0.0
    searches = settings.has_fermi_sea * (1 + _SEARCH / 3 * (settings.mu is not None))
    on_surface = _FERMI_SURFACE[model.dimensions] * 1.5 ** (mesh.level * (model.dimensions > 1))
    momenta = 1.3 * len(settings.k or ()) + searches * on_surface * (1 if model.orbitals == 1 else 6)
    of_segment = 1.5e-8 * branches + 2e-9 * len(model.unit_cell.bonds)
    if model.orbitals > 1:
        of_segment = _seconds_of_eigenstates(model) + 2.5e-8 * branches * model.orbitals**3
    of_bands = settings.has_fermi_sea * 0.06 * model.dimensions * model.orbitals**2 * 3**mesh.level_of_bands
    return of_bands + momenta * (mesh.ray_segments * of_segment + 1e-7 * len(mesh.grid) * model.orbitals**2)


def _numbers_of_rays(mesh: Mesh) -> float:
    """Count the complex numbers of the histograms and of the bare bands."""
    model, branches = mesh.model, len(long_ranged(mesh.model))
    batch = MOMENTA_AT_ONCE if mesh.settings.has_fermi_sea else min(len(mesh.settings.k or ()), MOMENTA_AT_ONCE)
    of_thread = len(mesh.grid) * (2 * branches + 5) * batch * model.orbitals**2
    of_thread += 2**14 * (24 + len(model.unit_cell.bonds) + 4 * model.orbitals**2)
    of_bands = mesh.settings.has_fermi_sea * 4e5 * model.dimensions * model.orbitals * 3**mesh.level_of_bands
    return bool(branches) * (threads.count() * of_thread + 20 * branches * len(mesh.grid) + of_bands)


def _seconds_of_sum_over_q(mesh: Mesh) -> float:
    """Each q has its modes found once for a batch of k, and then the poles of each mode and band at each k."""
    if not mesh.sums_over_q:
        return 0.0
    orbitals, count, of_q = mesh.model.orbitals, len(mesh.settings.k or ()), 0.0
    for branch in mesh.dispersing:
        terms = sum(map(len, operator_terms(branch)))
        of_modes = 3e-7 + 1e-7 * terms * branch.count + 8e-7 * (branch.count - 1) * (1 + 2 * bool(branch.springs))
        of_poles = branch.count * (9e-9 * orbitals**2 + 1e-9 * terms * orbitals * branch.on_bonds)
        of_q += of_modes * math.ceil(count * orbitals / K_AT_ONCE) + count * of_poles
    return math.prod(mesh.phonon_points) * (of_q + count * (2e-9 + 1e-8 * orbitals**3 * (orbitals > 1)))


def _numbers_of_sum_over_q(mesh: Mesh) -> float:
    """Count the complex numbers of the vertices on some q, and of the poles at the k of a batch and of the job."""
    if not mesh.sums_over_q:
        return 0.0
    orbitals, count = mesh.model.orbitals, len(mesh.settings.k or ())
    terms = sum(len(terms) for branch in mesh.dispersing for terms in operator_terms(branch))
    poles = _frequencies_in_space(mesh) * orbitals**2 / 2
    of_thread = PHONONS_AT_ONCE * (12 + 3 * terms * orbitals**2) + 5 * min(count, K_AT_ONCE / orbitals) * poles
    return threads.count() * of_thread + 4 * count * poles + 40 * math.prod(2 * r + 2 for r in mesh.phonon_flight)


def _frequencies_in_space(mesh: Mesh) -> float:
    """Beside a sum over q, the far cells have only the bare bands and the frequencies near μ."""
    if not mesh.sums_over_q:
        return len(mesh.grid)
    return float(np.ptp(mesh.model.band_edges) + 2 * mesh.model.highest_frequency) / mesh.grid.step


def seconds(mesh: Mesh) -> float:
    """Estimate the time that this mesh takes on one core."""
    model, method, frequencies = mesh.model, mesh.settings.method, len(mesh.grid)
    momenta, orbitals = math.prod(mesh.points), model.orbitals
    in_plane = _elements(mesh) / (2 * mesh.reach[0] + 1 if model.dimensions > 1 else 1)
    total = momenta * (orbitals * (3e-8 + 4e-9 * in_plane) + 2 * _seconds_of_eigenstates(model))
    at_k = orbitals * (4e-8 + 1e-7 * mesh.sums_over_q) + 4e-7 * (method == "cumulant")
    total += len(mesh.settings.k or ()) * frequencies * orbitals * at_k
    is_dense = bool(mesh.dispersing) or not any(mesh.reach)  # otherwise Σ lacks most elements within its reach
    step = (7e-8 if is_dense else 2e-8) * _elements(mesh) * _frequencies_in_space(mesh)
    step *= 1 + mesh.settings.has_fermi_sea
    if mesh.settings.has_fermi_sea and not has_scalar_self_energy(model):
        sums = 2 + (_SEARCH if mesh.settings.is_lowest_order and mesh.settings.mu is not None else 1)
        total += sums * momenta * (3e-8 * orbitals + _seconds_of_eigenstates(model)) + (sums - 3) * step / 2
    if is_dressed_in_k(model, mesh.settings):
        step += momenta * frequencies * orbitals**2 * (3e-9 + 1.5e-9 * orbitals + 2e-10 * max(mesh.reach))
    elif method in ("self-consistent", "dmft"):
        step += 1.5e-9 * frequencies * (model.band_edges[1] - model.band_edges[0]) / mesh.grid.step
    if method == "dmft":
        states = mesh.impurity_states
        step += 2e-8 * frequencies * states * impurity.depth(max(branch.g for branch in model.oscillators), states)
    if mesh.nearness > 1:
        step *= 2  # it iterates once more, at η itself
    total += _seconds_of_rays(mesh) + _seconds_of_sum_over_q(mesh)
    if mesh.settings.is_lowest_order:
        return total + step
    return total + step * (_ITERATIONS if mesh.level <= 0 and mesh.parts == 1 else _FROM_COARSER)


def needed_bytes(mesh: Mesh) -> float:
    """Estimate the memory. Each part counts complex numbers, with the copies that steps and earlier meshes hold."""
    model, method, frequencies, workers = mesh.model, mesh.settings.method, len(mesh.grid), threads.count()
    orbitals, momenta, elements = model.orbitals, math.prod(mesh.points), _elements(mesh)
    in_space = (_COPIES[method] + 6 * workers) * elements * _frequencies_in_space(mesh)
    if mesh.sums_over_q:
        in_space /= 2  # no earlier mesh keeps its far cells
    elif mesh.settings.is_lowest_order and any(mesh.reach):
        in_space *= 0.7  # only the elements that are used have copies
    phonon_frequencies = 2.04 * model.highest_frequency / mesh.grid.step + 2 * STENCIL
    pairs = sum(operator_pairs(branch) for branch in short_ranged(model))
    of_phonons = 1.5 * pairs * elements / orbitals**2 * phonon_frequencies
    in_slab = momenta / mesh.points[0] * orbitals * (4 * elements / (2 * mesh.reach[0] + 1) + 16)
    in_zone = workers * max(in_slab, 5 * momenta * orbitals**2 * is_dressed_in_k(model, mesh.settings), _LEAST_PIECE)
    at_one_k = workers * frequencies * (_COPIES_OF_THE_CUMULANT if method == "cumulant" else 8 * orbitals**2)
    batch = min(len(mesh.settings.k or ()), 8) * any(mesh.reach)  # momenta that share one reading of Σ
    at_one_k += workers * min(4 * batch * frequencies * orbitals**2, 2**21)
    spectra = 14 * len(mesh.settings.k or ()) * len(mesh.window)
    of_impurity = 0
    if method == "dmft":
        of_impurity = frequencies * len(
            impurity.shifts(max(branch.g for branch in model.oscillators), mesh.impurity_states)
        )
    of_sums = _numbers_of_rays(mesh) + _numbers_of_sum_over_q(mesh)
    return PROGRAM_BYTES + 16 * (in_space + of_phonons + max(in_zone, of_sums) + at_one_k + spectra + of_impurity)


def is_affordable(mesh: Mesh, memory: float) -> bool:
    return seconds(mesh) < _LONGEST and needed_bytes(mesh) < memory


def is_costly(mesh: Mesh) -> bool:
    """Tell whether the tolerance "auto" would rather do without this mesh."""
    return seconds(mesh) > _COSTLY


def can_refine(first: Mesh, memory: float) -> bool:
    """Tell whether the meshes are affordable that give the errors of this one."""
    finer = first.with_more_frequencies(), first.with_more_momenta(2)
    return all(is_affordable(mesh, memory) for mesh in finer)


def first_mesh(model: Hamiltonian, settings: TheorySettings, window: Window, memory: float) -> Mesh:
    """Return a mesh that leaves room for two finer ones, so that there is an error to state."""
    mesh = Mesh(model, settings, window, 0)
    while mesh.level > _COARSEST and not is_affordable(mesh.with_more_momenta(2), memory):
        mesh = replace(mesh, level=mesh.level - 1)
    return mesh


def _likely_levels(first: Mesh) -> float:
    """Guess how often the momenta are refined. Each time halves the error, which is largest at a Fermi surface."""
    model, settings = first.model, first.settings
    is_small = bool(long_ranged(model)) and (not settings.has_fermi_sea or settings.is_across_pocket(model))
    if model.dimensions == 1 or is_small or sum(branch.count for branch in first.dispersing) > 1:
        usual = 1.5
    elif is_dressed_in_k(model, settings):
        usual = 1 + settings.has_fermi_sea * (1 if settings.beta else 2)
    else:
        usual = 3 + settings.has_fermi_sea * (not first.dispersing) * (settings.is_lowest_order + (not settings.beta))
    return usual + math.log2(_USUAL_GOAL / settings.goal) / (3 if model.dimensions == 1 else 1)


def _meshes(first: Mesh, levels: float, memory: float) -> list[Mesh]:
    """List the meshes of a job whose goal takes so many levels of momenta."""
    settings, meshes = first.settings, [first, first.with_more_frequencies()]
    if settings.needs_real_axis and not settings.beta and levels > 1:  # a sharp Fermi edge needs more frequencies
        first = meshes[-1]
        meshes.append(first.with_more_frequencies())
    enough = levels - math.log2(ENOUGH / settings.goal) if settings.tolerance == "auto" else levels
    meshes.append(first.with_more_momenta())
    for level in range(2, round(levels) + 1):
        mesh = first.with_more_momenta(level)
        if not is_affordable(mesh, memory) or (level > round(enough) and is_costly(mesh)):
            break
        meshes.append(mesh)
    return meshes + meshes[-1:] * settings.needs_real_axis  # once more, for the error of the continuation


def _pace(mesh: Mesh) -> float:
    if long_ranged(mesh.model):
        return _PACE_OF_RAYS
    return _PACE_OF_ITERATIONS if mesh.settings.method == "self-consistent" else _PACE


def cost(model: Hamiltonian, settings: TheorySettings, ranks: int, memory: float) -> Cost:
    """The memory is that of the first meshes, which every calculation needs. How many follow shows only in the run."""
    model, settings = model.infinite, settings.completed(model)
    if settings.uses_nrg:
        return nrg_planning.cost(settings.dmft_problem(model), len(settings.k or ()), ranks, memory)
    window = Window.of(model, settings, sum(model.band_edges) / 2 if settings.mu is None else settings.mu)
    first = first_mesh(model, settings, window, memory)
    levels, of_transport = _likely_levels(first), transport_seconds(model, settings)
    pace = _pace(first) / (ranks * threads.count()) ** 0.7
    least, time, most = (
        0.2 + of_transport + pace * sum(map(seconds, _meshes(first, count, memory)))
        for count in (min(levels - 1, levels / 2), levels, levels + _MORE_LEVELS)
    )
    spread = _SPREAD[0] * least / time, _SPREAD[1] * most / time
    held = [first.with_more_frequencies(), first.with_more_momenta()]
    if levels > 1.5 and is_affordable(third := first.with_more_momenta(2), memory):
        held.append(third)
    return Cost(max(map(needed_bytes, held)), time, grows=True, spread=spread)
