"""With local phonons on the sites, a whole trajectory of determinant QMC runs in one kernel.

A determinant of a small lattice takes only a tenth of a millisecond. Threads that went back to Python after each one
would wait for its lock. The formulas are those of determinant/action.py, which serves all other couplings.
"""

import math
from functools import cached_property
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from ..runtime.compiled import kernel
from ..runtime.records import Array
from .determinant.action import LARGEST_EXPONENT, NO_FIELD, DeterminantAction
from .determinant.matrices import LARGE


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


def _follow(
    u: Array, momentum: Array, s: Array, step: float, steps: int, weak: float, constant: Array, tables: tuple
) -> tuple[Array, Array, float, float]:
    """Do what `Action.integrate` does. With an empty `momentum`, only find V."""
    to_field, from_densities, mean_path, guess, couplings, offset, power, address, example = tables
    (slices, volume), moves = constant.shape, len(momentum) > 0
    u, momentum, before, potential = u.copy(), momentum.copy(), math.nan, math.nan
    field, factors, excess = np.empty_like(constant), np.empty_like(constant), np.empty_like(constant)
    densities, of_ising = np.empty((slices if moves else 0, volume)), offset * s.sum()
    cosine, sine = math.cos(step), math.sin(step)
    for index in range(steps + 1):
        of_phonons, potential = np.dot(to_field, u.reshape(-1, volume)), np.dot(mean_path, u[0]) + of_ising
        rough = 0 < index < steps and volume >= LARGE
        excess[:] = -guess
        for coupling in couplings:
            for row in range(slices):
                for site in range(volume):
                    exponent = min(of_phonons[row, site] + constant[row, site], LARGEST_EXPONENT)
                    field[row, site] = exponent + (coupling * s[row, site] if len(s) else 0.0)
                    factors[row, site] = math.exp(field[row, site])
            # The fields, then κ's growth and the tables, the densities, and nothing to measure.
            arguments = (field, factors, *example[2:5], densities, *example[6:8], rough)
            potential -= power * _call(address, example, arguments).real  # type: ignore[call-arg]
            for row in range(len(densities)):
                for site in range(volume):
                    excess[row, site] += power * densities[row, site]
        before = before if index else potential
        if not (moves and math.isfinite(potential)):
            break
        force = np.dot(from_densities, excess).reshape(u.shape)
        push = step * ((2 - weak if index % 2 else weak) if 0 < index < steps else weak / 2)
        for row in range(slices):
            for column in range(u.shape[1]):
                x, p = u[row, column], momentum[row, column] + push * force[row, column]
                if index < steps:
                    x, p = cosine * x + sine * p, cosine * p - sine * x
                u[row, column], momentum[row, column] = x, p
    return u, momentum, before, potential


class LocalAction(DeterminantAction):
    """This is determinant QMC for a model in which each oscillator couples to the density of its own site alone."""

    @cached_property
    def _tables(self) -> tuple:
        phonons, slices = self.phonons, self.settings.slices
        example = self.kernel_arguments(self._constant)
        types = tuple(map(numba.typeof, example))
        self.kernel.compile(types)
        compiled = self.kernel.overloads[types]
        # As a matrix with one column for each site, u has a row for each Fourier mode and branch.
        return (
            np.stack([branch.to_field for branch in phonons.branches], axis=2).reshape(slices, -1),
            np.stack([branch.from_slopes for branch in phonons.branches], axis=1).reshape(-1, slices),
            phonons.mean_path[0],
            float(phonons.guess),
            self.alpha * np.array(self.channels, float),
            self.alpha if self.model.hubbard_u < 0 else 0.0,
            self.power,
            compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name),
            example,
        )

    def potential(self, u: Array, s: Array = NO_FIELD) -> float:
        return self.integrate(u, NO_FIELD, 0.0, 0, s)[2]

    def integrate(
        self, u: Array, momentum: Array, step: float, steps: int, s: Array = NO_FIELD, weak: float = 1.0
    ) -> tuple[Array, Array, float, float]:
        try:
            return tuple(kernel(_follow)(u, momentum, s, step, steps, weak, self._constant, self._tables))
        except np.linalg.LinAlgError:  # LAPACK refuses a path that has overflowed
            return u, momentum, math.nan, math.nan
