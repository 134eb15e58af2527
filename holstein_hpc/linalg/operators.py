"""What the solvers ask of an operator, and of whoever waits for them."""

from typing import Protocol

from ..runtime.parallel import Comm, total
from .vectors import Vector, add_scaled, local_dot


class Symmetric(Protocol):
    """A real symmetric H on vectors that are spread over some ranks."""

    @property
    def comm(self) -> Comm: ...

    def step(self, x: Vector, y: Vector, scale: float, shift: float, keep: float) -> tuple[float, float]:
        """y ← scale·(H − shift)·x + keep·y. Returns x·x and x·y. Collective."""


class Watcher(Protocol):
    def between_products(self) -> None:
        """The state that is being improved is whole here. Collective."""

    def report(self, energy: float, residual: float, passes: int = 1) -> None: ...


def dot(operator: Symmetric, left: Vector, right: Vector) -> float:
    """Collective."""
    return float(total(operator.comm, local_dot(left, right)))


class Deflated:
    """H with some of its states raised out of the way, so that the next one is the lowest."""

    def __init__(self, operator: Symmetric, states: list[Vector], rise: float) -> None:
        self.comm, self._operator, self._states, self._rise = operator.comm, operator, states, rise

    def step(self, x: Vector, y: Vector, scale: float, shift: float, keep: float) -> tuple[float, float]:
        same, mixed = self._operator.step(x, y, scale, shift, keep)
        for state in self._states:
            overlap = dot(self, state, x)
            add_scaled(y, scale * self._rise * overlap, state)
            mixed += scale * self._rise * overlap**2
        return same, mixed
