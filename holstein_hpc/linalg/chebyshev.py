"""The recursion v_{n+1} = 2 H̃ v_n − v_{n−1} of Chebyshev's polynomials, with H̃ = (H − centre)/half_width."""

from collections.abc import Iterable

import numpy as np

from .operators import Symmetric
from .vectors import Vector, add_scaled


class Recursion:
    """`latest` is T_order(H̃) times the start. It overwrites its two vectors in turn. Every method is collective."""

    def __init__(
        self, operator: Symmetric, centre: float, half_width: float, latest: Vector, previous: Vector, order: int = 0
    ) -> None:
        self._operator, self._centre, self._half_width = operator, centre, half_width
        self.latest, self.previous, self.order = latest, previous, order

    def advance(self) -> tuple[float, float]:
        """Returns v_n·v_n and v_n·v_{n+1}."""
        scale, keep = (2, -1) if self.order else (1, 0)
        products = self._operator.step(self.latest, self.previous, scale / self._half_width, self._centre, keep)
        self.latest, self.previous, self.order = self.previous, self.latest, self.order + 1
        return products

    def extend(self, moments: list[float]) -> None:
        """Append two of μ_m = ⟨v|T_m|v⟩, by μ_2n = 2 v_n·v_n − μ_0 and μ_2n+1 = 2 v_n·v_n+1 − μ_1."""
        same, mixed = self.advance()
        moments += [2 * same - moments[0], 2 * mixed - moments[1]] if moments else [same, mixed]


def add_series(
    operator: Symmetric, centre: float, half_width: float, x: Vector, terms: Iterable[tuple[float, Vector]]
) -> None:
    """For each coefficient c_n and target in turn, add c_n T_n(H̃) x to the target. Overwrites x. Collective."""
    recursion = Recursion(operator, centre, half_width, x, np.empty_like(x))
    for order, (coefficient, target) in enumerate(terms):
        if order:
            recursion.advance()
        add_scaled(target, coefficient, recursion.latest)
