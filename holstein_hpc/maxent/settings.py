"""What maximum entropy is asked to do: the keys of [maxent], validated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..model import Hamiltonian
from ..runtime import checks
from ..runtime.errors import InputError

ALPHA_RULES = ("auto", "chi2-kink", "classic", "bryan", "historic")


@dataclass(frozen=True)
class MaxentSettings:
    omega_min: float | None = None
    omega_max: float | None = None
    points: int | None = None
    default_model: str = "auto"
    alpha: str | float = "auto"
    first_moment: bool | float = False
    mock_runs: int = 16

    def __post_init__(self) -> None:
        check = checks.field_checker(self, "maxent")
        check("omega_min", checks.number)
        check("omega_max", checks.number, above=-math.inf if self.omega_min is None else self.omega_min)
        check("points", checks.integer, 16, 20_000)
        check("default_model", checks.choice, "auto", "flat", "gaussian")
        if isinstance(self.alpha, str):
            check("alpha", checks.choice, *ALPHA_RULES)
        else:
            check("alpha", checks.number, above=0)
        if not isinstance(self.first_moment, bool):
            check("first_moment", checks.number)
        check("mock_runs", checks.integer, 0, 1000)

    def refusals(self, model: Hamiltonian, others: dict[str, Any]) -> Iterator[InputError]:
        sampled = others.get("qmc")
        if not (sampled and sampled.continuable and sampled.electrons is None):
            yield InputError(
                "[maxent] continues G(k,τ), so it needs [qmc] with dynamic = true and density or mu. "
                'For ED, remove it and set ed.reconstruction = "maxent".'
            )
        if not isinstance(self.first_moment, bool):
            yield checks.reject("maxent.first_moment", self.first_moment, "in a job, give true or false")

    def completed(self, model: Hamiltonian, ranks: int, earlier: object) -> "MaxentSettings":
        return self

    def extends(self, key: str, earlier: object) -> bool:
        """What the warnings advise. The Monte Carlo data stay, and only their continuation is made anew."""
        return key in ("omega_min", "omega_max") or (key == "first_moment" and earlier is False)
