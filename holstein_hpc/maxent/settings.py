"""What maximum entropy is asked to do: the keys of [maxent], validated."""

import math
from dataclasses import dataclass

from ..runtime import checks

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
