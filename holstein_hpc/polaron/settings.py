"""What the polaron solver is asked to do: the keys of [polaron], validated."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..model import Holstein
from ..runtime import checks

_LARGEST_G = 35.0  # the basis counts up to 2047 phonons on a site


def _momenta(key: str, value: Any) -> tuple[float, ...]:
    listed = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not listed:
        raise checks.reject(key, value, "give momenta in units of π, such as [0.0, 0.5, 1.0]")
    return tuple(checks.number(key, k) for k in listed)


@dataclass(frozen=True)
class PolaronSettings:
    k: tuple[float, ...] = tuple(j / 8 for j in range(9))
    tolerance: float = 1e-9
    moments: int = 512

    def __post_init__(self) -> None:
        check = checks.field_checker(self, "polaron")
        check("k", _momenta)
        check("tolerance", checks.number, 1e-14)
        check("moments", checks.integer, 0, 2**17)
        if self.moments == 1:
            raise checks.reject("polaron.moments", self.moments, "a spectrum needs at least 2")

    def check_against(self, model: Holstein, others: object = None) -> None:
        if not model.hopping:
            raise checks.reject(
                "model.hopping", model.hopping, "[polaron] needs a band; without one the energy is −E_p"
            )
        if model.g > _LARGEST_G:
            raise checks.reject("model.g", model.g, f"[polaron] takes at most {_LARGEST_G:g}; raise model.omega0")

    def completed(self, model: Holstein, ranks: int, earlier: object) -> "PolaronSettings":
        return self

    def extends(self, key: str, earlier: Any) -> bool:
        if earlier is None:
            return False
        if key == "k":
            return set(earlier) <= set(self.k)
        return bool(self.moments > earlier if key == "moments" else self.tolerance < earlier)
