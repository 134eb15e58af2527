"""e^{−τH} and e^{−itH} on real vectors, by Chebyshev series."""

import itertools
import math

import numpy as np
import scipy.special

from ...linalg.chebyshev import add_series
from ...linalg.vectors import Vector, scaled
from ...runtime.records import Array
from ..basis.sector import Sector
from ..product.operators import Operator
from ..spectra.moments import scaling_of

Packet = tuple[Vector, Vector]  # the real and the imaginary part

_LONGEST_COOLING = 3.0  # τ times the half width of H, so that one step loses only e⁶ roundings


class Propagator:
    """Its methods are collective. Energies count from `centre`."""

    def __init__(self, operator: Operator, sector: Sector) -> None:
        self._operator = operator
        self.centre, self._half_width = scaling_of(sector.model, [sector.bounds])

    def _add_series(self, x: Vector, coefficients: Array, targets: Packet) -> None:
        """Add c_n T_n x to the first target for even n, and to the second for odd n. Overwrites x."""
        add_series(self._operator, self.centre, self._half_width, x, zip(coefficients, itertools.cycle(targets)))

    def cooling_steps(self, tau: float) -> int:
        return math.ceil(tau * self._half_width / _LONGEST_COOLING)

    def cooled(self, x: Vector, tau: float) -> Vector:
        """For one of the `cooling_steps`. Overwrites x."""
        y = scaled(x, 0.0)
        self._add_series(x, _coefficients(scipy.special.iv, -tau * self._half_width, 1e-15), (y, y))
        return y

    def evolved(self, packet: Packet, time: float) -> Packet:
        """Overwrites the packet."""
        sizes = time_coefficients(time * self._half_width)
        real, imaginary = (np.zeros_like(packet[0]) for _ in range(2))
        self._add_series(packet[0], sizes * np.resize([1, -1, -1, 1], len(sizes)), (real, imaginary))
        self._add_series(packet[1], sizes * np.resize([1, 1, -1, -1], len(sizes)), (imaginary, real))
        return real, imaginary


def _coefficients(bessel: np.ufunc, argument: float, smallest: float) -> Array:
    orders = np.arange(int(1.5 * abs(argument)) + 40)
    values = bessel(orders, argument) * np.where(orders, 2, 1)
    return values[: np.flatnonzero(np.abs(values) > smallest)[-1] + 1]


def time_coefficients(angle: float) -> Array:
    return _coefficients(scipy.special.jv, angle, 3e-8)
