"""What exact diagonalisation is asked to do: the keys of [ed], validated."""

from dataclasses import dataclass, replace
from typing import Any

from ..model import Holstein
from ..runtime import checks

MOST_PHONONS = 10_000
_DEFAULT_TOLERANCE = 1e-6  # in units of the model's energy scale


@dataclass(frozen=True)
class EDSettings:
    electrons: int
    max_phonons: int | str
    tolerance: float | None = None
    momentum: str | tuple[int, ...] = "all"
    moments: int = 512
    k: str | tuple[int, ...] = "all"
    reconstruction: str = "jackson"
    operator: str = "matrix-free"
    engine: str = "auto"
    ranks_per_sector: int | str = "auto"
    conductivity: bool = False

    def __post_init__(self) -> None:
        check = checks.field_checker(self, "ed")
        check("electrons", checks.integer, 0)
        check("max_phonons", checks.integer_or_auto, 0, MOST_PHONONS)
        check("tolerance", checks.number, above=0)
        check("momentum", checks.indices)
        check("moments", checks.integer, 0, 2**17)
        check("k", checks.indices)
        check("reconstruction", checks.choice, "jackson", "maxent")
        check("operator", checks.choice, "matrix-free", "assembled")
        check("engine", checks.choice, "auto", "petsc", "scipy")
        check("ranks_per_sector", checks.integer_or_auto, 1)
        check("conductivity", checks.flag)
        if self.moments == 1 or (self.conductivity and not self.moments):
            raise checks.reject("ed.moments", self.moments, "a spectrum or conductivity needs at least 2")
        if self.reconstruction == "maxent" and self.moments > 4096:
            raise checks.reject("ed.moments", self.moments, 'reconstruction = "maxent" takes at most 4096')

    def energy_tolerance(self, model: Holstein) -> float:
        return self.tolerance or _DEFAULT_TOLERANCE * model.energy_scale

    def completed(self, model: Holstein, ranks: int, earlier: "EDSettings | None") -> "EDSettings":
        """With every default filled in. A job that is under way keeps those that it began with."""
        return replace(self, tolerance=self.tolerance or (earlier or self).energy_tolerance(model))

    def extends(self, key: str, earlier: Any) -> bool:
        return key == "moments" and earlier is not None and self.moments > earlier

    def check_against(self, model: Holstein, others: object = None) -> None:
        if model.dimensions != 1:
            raise checks.reject("model.dimensions", model.dimensions, "[ed] needs a ring; use 1, or [qmc]")
        checks.integer("ed.electrons", self.electrons, 0, model.sites)
        for name in ("momentum", "k"):
            for index in self.selected(name, model):
                checks.integer(f"ed.{name}", index, 0, model.sites - 1)

    def selected(self, name: str, model: Holstein) -> list[int]:
        """The indices that the key `momentum` or `k` stands for."""
        value = getattr(self, name)
        return list(range(model.sites) if value == "all" else value)
