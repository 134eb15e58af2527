"""Memory and time of an approximate theory, and the meshes that they allow."""

import math
from dataclasses import replace

from ..model import Hamiltonian
from ..runtime import checks, threads
from ..runtime.errors import InputError
from ..runtime.memory import PROGRAM_BYTES, size_text
from ..runtime.records import Cost
from . import impurity
from .meshes import Mesh, Window, has_scalar_self_energy
from .settings import TheorySettings

_LONGEST = 600.0  # seconds of one core for one mesh
_ITERATIONS = 12
_COARSEST = -12


def _elements(mesh: Mesh) -> int:
    return math.prod(2 * reach + 1 for reach in mesh.reach) * mesh.model.orbitals**2


def _is_dressed_in_k(mesh: Mesh) -> bool:
    return mesh.settings.method == "self-consistent" and not has_scalar_self_energy(mesh.model)


def seconds(mesh: Mesh) -> float:
    """On one core."""
    model, method, frequencies = mesh.model, mesh.settings.method, len(mesh.grid)
    momenta, orbitals = math.prod(mesh.points), model.orbitals
    total = momenta * orbitals * (6e-8 + 2e-7 * orbitals * (orbitals > 1) + 1.5e-8 * _elements(mesh))
    total += len(mesh.settings.k or ()) * frequencies * orbitals**2 * (1.5e-6 if method == "cumulant" else 5e-8)
    step = 3e-7 * _elements(mesh) * frequencies
    if _is_dressed_in_k(mesh):
        step += momenta * frequencies * orbitals**2 * (1.2e-8 + 2e-9 * orbitals + 2e-10 * max(mesh.reach))
    elif method in ("self-consistent", "dmft"):
        step += 1.5e-9 * frequencies * (model.band_edges[1] - model.band_edges[0]) / mesh.grid.step
    if method == "dmft":
        states = mesh.impurity_states
        step += 2e-8 * frequencies * states * impurity.depth(max(one.g for one in model.oscillators), states)
    return total + step * (_ITERATIONS if method in ("self-consistent", "dmft") else 1)


def needed_bytes(mesh: Mesh) -> float:
    orbitals, momenta = mesh.model.orbitals, math.prod(mesh.points)
    in_space = (12 + 6 * threads.count()) * _elements(mesh) * len(mesh.grid)
    in_zone = momenta * orbitals**2 if _is_dressed_in_k(mesh) else momenta / mesh.points[0] * _elements(mesh) * orbitals
    spectra = 8 * len(mesh.settings.k or ()) * len(mesh.window.grid)
    return PROGRAM_BYTES + 16 * (in_space + spectra + 5 * threads.count() * in_zone)


def is_affordable(mesh: Mesh, memory: float) -> bool:
    return seconds(mesh) < _LONGEST and needed_bytes(mesh) < memory


def first_mesh(model: Hamiltonian, settings: TheorySettings, window: Window, memory: float) -> Mesh:
    """One that leaves room for two finer ones, so that there is an error to state."""
    mesh = Mesh(model, settings, window, 0)
    while mesh.level > _COARSEST and not is_affordable(replace(mesh, level=mesh.level + 2), memory):
        mesh = replace(mesh, level=mesh.level - 1)
    return mesh


def cost(model: Hamiltonian, settings: TheorySettings, ranks: int, memory: float) -> Cost:
    settings = settings.completed(model)
    window = Window.of(model, settings, sum(model.band_edges) / 2 if settings.mu is None else settings.mu)
    first = first_mesh(model, settings, window, memory)
    meshes = [first, replace(first, parts=2), replace(first, level=first.level + 1)]
    if is_affordable(third := replace(first, level=first.level + 2), memory):
        meshes.append(third)
    time = 1 + sum(map(seconds, meshes)) / (ranks * threads.count()) ** 0.7
    return Cost(max(map(needed_bytes, meshes)), time, grows=True)


def require_fit(model: Hamiltonian, settings: TheorySettings, ranks: int, memory: float) -> None:
    checks.refuse(settings.refusals(model))
    if (needed := cost(model, settings, ranks, memory).bytes_per_rank) > memory:
        raise InputError(
            f"[theory] needs {size_text(needed)} on each rank, but {size_text(memory)} is free. "
            "Raise theory.broadening, or give fewer theory.k."
        )
