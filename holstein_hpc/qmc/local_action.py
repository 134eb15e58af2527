"""With local phonons on the sites, a whole trajectory of determinant QMC is one kernel, and so are its global updates.

A determinant of a small lattice takes only a tenth of a millisecond. Threads that went back to Python after each one
would wait for its lock. The kernels do what the methods of their names do in determinant/action.py, with the proposals
of determinant/global_updates.py. Those serve all other couplings.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from ..model.cell import Indices
from ..runtime.compiled import helper, kernel
from ..runtime.records import Array
from .determinant.action import LARGEST_EXPONENT, NO_FIELD, DeterminantAction, metropolis
from .determinant.global_updates import GlobalUpdate, nearest_pairs
from .determinant.matrices import LARGE

_REFLECTION, _SWAP, _FLIP = range(3)
_KINDS = {"reflection_rate": _REFLECTION, "swap_rate": _SWAP, "flip_rate": _FLIP}
_metropolis = helper(metropolis)


@intrinsic
def _call(typing: Any, address: Any, example: Any, arguments: Any) -> Any:
    """Call the kernel at an address, which takes arguments like those of the `example`, and returns a complex number.

    Calling it by name would compile the determinants a second time.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, types = context.call_conv, (signature.return_type, example.types)
        callee = builder.inttoptr(values[0], convention.get_function_type(*types).as_pointer())
        status, result = convention.call_function(builder, callee, *types, cgutils.unpack_tuple(builder, values[2]))
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return numba.complex128(address, example, example), generate


class _Tables(NamedTuple):
    """As a matrix with one column for each site, u has a row for each Fourier mode and branch. C acts on that."""

    to_field: Array  # C
    from_densities: Array  # Cᵀ
    mean_path: Array  # ū of the static mode
    guess: float  # n̄
    couplings: Array  # of Hirsch's field, in each distinct determinant
    hubbard_u: float
    spins: int
    wells: Array  # of each branch
    pairs: Indices
    address: int  # of the kernel of the determinant,
    example: tuple  # and arguments that it takes


@helper
def _potential(u: Array, s: Array, constant: Array, t: _Tables, excess: Array, rough: bool) -> float:
    """Return V, and set `excess` to ⟨n⟩ − n̄ unless it is empty."""
    (slices, volume), power = constant.shape, t.spins // len(t.couplings)
    of_phonons, potential = np.dot(t.to_field, u.reshape(-1, volume)), np.dot(t.mean_path, u[0])
    if t.hubbard_u < 0:
        potential += t.couplings[0] * s.sum()
    field, factors, densities = np.empty_like(constant), np.empty_like(constant), np.empty_like(excess)
    excess.fill(-t.guess)
    for coupling in t.couplings:
        for row in range(slices):
            for site in range(volume):
                exponent = min(of_phonons[row, site] + constant[row, site], LARGEST_EXPONENT)
                field[row, site] = exponent + (coupling * s[row, site] if len(s) else 0.0)
                factors[row, site] = math.exp(field[row, site])
        arguments = (field, factors, *t.example[2:5], densities, *t.example[6:8], rough)
        potential -= power * _call(t.address, t.example, arguments).real  # type: ignore[call-arg]
        for row in range(len(excess)):
            for site in range(volume):
                excess[row, site] += power * densities[row, site]
    return potential  # type: ignore[no-any-return]


def _integrate(
    u: Array, momentum: Array, step: float, steps: int, s: Array, weak: float, constant: Array, tables: tuple
) -> tuple[Array, Array, float, float]:
    t, u, momentum, excess = _Tables(*tables), u.copy(), momentum.copy(), np.empty_like(constant)
    before = potential = math.nan
    cosine, sine = math.cos(step), math.sin(step)
    for index in range(steps + 1):
        is_inside = 0 < index < steps
        potential = _potential(u, s, constant, t, excess, is_inside and constant.shape[1] >= LARGE)
        before = before if index else potential
        if not math.isfinite(potential):
            break
        force = np.dot(t.from_densities, excess).reshape(u.shape)
        push = step * ((2 - weak if index % 2 else weak) if is_inside else weak / 2)
        for row in range(len(u)):
            for column in range(u.shape[1]):
                x, p = u[row, column], momentum[row, column] + push * force[row, column]
                if index < steps:
                    x, p = cosine * x + sine * p, cosine * p - sine * x
                u[row, column], momentum[row, column] = x, p
    return u, momentum, before, potential


@helper
def _propose(kind: int, u: Array, s: Array, where: float, choice: float, t: _Tables) -> None:
    """Make a global update in place."""
    volume = u.shape[1] // len(t.wells)
    site = int(where * volume)
    if kind == _SWAP:
        i, j = t.pairs[int(choice * len(t.pairs)), int(where * t.pairs.shape[1])]
        for paths in (u.reshape(-1, volume), s):
            for row in range(len(paths)):
                paths[row, i], paths[row, j] = paths[row, j], paths[row, i]
    if kind == _REFLECTION:
        ends = 1 + int(3 * choice) if t.hubbard_u > 0 else t.spins
        for branch in range(len(t.wells)):
            for row in range(len(u)):
                u[row, branch * volume + site] *= -1
            u[0, branch * volume + site] += t.wells[branch] * (ends - 2 * t.guess)
    if kind == _FLIP or (kind == _REFLECTION and t.hubbard_u < 0):
        for row in range(len(s)):
            s[row, site] *= -1


def _attempt(
    kind: int, numbers: Array, u: Array, s: Array, potential: float, constant: Array, tables: tuple
) -> tuple[Array, Array, float, float]:
    t, rate = _Tables(*tables), 0.0
    for row in range(len(numbers)):
        new_u, new_s = u.copy(), s.copy()
        _propose(kind, new_u, new_s, numbers[row, 0], numbers[row, 1], t)
        proposed = _potential(new_u, new_s, constant, t, constant[:0], np.bool_(False))
        free = np.dot(u.ravel(), u.ravel()) - np.dot(new_u.ravel(), new_u.ravel())
        probability = _metropolis(free / 2 + potential - proposed)
        rate += probability / len(numbers)
        if numbers[row, 2] < probability:
            u, s, potential = new_u, new_s, proposed
    return u, s, potential, rate


class LocalAction(DeterminantAction):
    """This is determinant QMC for a model in which each oscillator couples to the density of its own site alone."""

    @cached_property
    def _tables(self) -> tuple:
        """They go as a plain tuple, whose type Numba finds ten times faster."""
        model, phonons, slices = self.model, self.phonons, self.settings.slices
        example = self.kernel_arguments(self._constant)
        types = tuple(map(numba.typeof, example))
        self.kernel.compile(types)
        compiled = self.kernel.overloads[types]
        tables = _Tables(
            to_field=np.stack([branch.to_field for branch in phonons.branches], axis=2).reshape(slices, -1),
            from_densities=np.stack([branch.from_slopes for branch in phonons.branches], axis=1).reshape(-1, slices),
            mean_path=phonons.mean_path[0],
            guess=float(phonons.guess),
            couplings=self.alpha * np.array(self.channels, float),
            hubbard_u=float(model.hubbard_u),
            spins=model.spins,
            wells=phonons.well(0)[:: model.volume].copy(),
            pairs=np.ascontiguousarray(nearest_pairs(model), np.int64),
            address=compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name),
            example=example,
        )
        return tuple(tables)

    def integrate(
        self, u: Array, momentum: Array, step: float, steps: int, s: Array = NO_FIELD, weak: float = 1.0
    ) -> tuple[Array, Array, float, float]:
        return tuple(kernel(_integrate, self.variant)(u, momentum, step, steps, s, weak, self._constant, self._tables))

    def attempt(
        self, update: GlobalUpdate, numbers: Array, u: Array, s: Array, potential: float
    ) -> tuple[Array, Array, float, float]:
        if (kind := _KINDS.get(update.rate)) is None:
            return super().attempt(update, numbers, u, s, potential)
        return tuple(kernel(_attempt, self.variant)(kind, numbers, u, s, potential, self._constant, self._tables))
