"""What each solver is asked to do: the keys of [ed], [qmc] and [maxent], validated."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import checks
from .errors import InputError
from .model import Holstein

ALPHA_RULES = ("auto", "chi2-kink", "classic", "bryan", "historic")


def _checker(settings: Any, table: str) -> Callable[..., None]:
    """A function that replaces one field of a frozen dataclass by its checked value, unless it is None."""

    def check(name: str, rule: Callable[..., Any], *limits: Any, **named_limits: Any) -> None:
        value = getattr(settings, name)
        if value is not None:
            vars(settings)[name] = rule(f"{table}.{name}", value, *limits, **named_limits)

    return check


@dataclass(frozen=True)
class EDSettings:
    electrons: int
    max_phonons: int | str
    tolerance: float = 1e-6
    momentum: str | tuple[int, ...] = "all"
    moments: int = 512
    k: str | tuple[int, ...] = "all"
    reconstruction: str = "jackson"
    operator: str = "matrix-free"
    engine: str = "auto"
    ranks_per_sector: int | str = "auto"
    conductivity: bool = False

    def __post_init__(self) -> None:
        check = _checker(self, "ed")
        check("electrons", checks.integer, 0)
        check("max_phonons", checks.integer_or_auto, 0, 10_000)
        check("tolerance", checks.number, 1e-10)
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

    def check_against(self, model: Holstein) -> None:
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


@dataclass(frozen=True)
class QMCSettings:
    beta: float
    samples: int
    density: float | None = None
    mu: float | None = None
    electrons: int | None = None
    dtau: float = 0.1
    bins: int = 64
    seed: int | None = None
    sampler: str = "auto"
    propagator: str = "checkerboard"
    dynamic: bool | None = None
    conductivity: bool = False
    chains: int | None = None
    warmup: int = 300

    def __post_init__(self) -> None:
        check = _checker(self, "qmc")
        checks.exactly_one("qmc", {"density": self.density, "mu": self.mu, "electrons": self.electrons})
        check("beta", checks.number, above=0)
        check("samples", checks.integer, 1)
        check("density", checks.number)
        check("mu", checks.number)
        check("electrons", checks.integer, 0)
        check("dtau", checks.number, above=0)
        check("bins", checks.integer, 2)
        check("seed", checks.integer, 0)
        check("sampler", checks.choice, "auto", "lang-firsov", "hmc")
        check("propagator", checks.choice, "checkerboard", "exact")
        check("dynamic", checks.flag)
        check("conductivity", checks.flag)
        check("chains", checks.integer, 1)
        check("warmup", checks.integer, 0)
        if self.density is not None and not 0 < self.density < 1:
            raise checks.reject("qmc.density", self.density, "give a density strictly between 0 and 1")
        for name in ("bins", "chains"):
            if self.samples < (getattr(self, name) or 0):
                remedy = f"that is fewer than qmc.{name} = {getattr(self, name)}; raise samples or lower {name}"
                raise checks.reject("qmc.samples", self.samples, remedy)
        if self.dtau > self.beta:
            raise checks.reject("qmc.dtau", self.dtau, f"that is above qmc.beta = {self.beta}; lower dtau")
        vars(self)["dtau"] = self.beta / self.slices
        if self.electrons is not None:
            self._imply_canonical()
        elif self.dynamic is None:
            vars(self)["dynamic"] = True

    def _imply_canonical(self) -> None:
        if self.sampler == "hmc" or self.dynamic or self.conductivity:
            raise InputError(
                f"qmc.electrons = {self.electrons} selects the canonical ensemble, which has static observables "
                "only and the Lang–Firsov sampler: remove sampler, dynamic and conductivity, or give density."
            )
        vars(self).update(sampler="lang-firsov", dynamic=False)

    @property
    def slices(self) -> int:
        return math.ceil(self.beta / self.dtau * (1 - 1e-12))

    def check_against(self, model: Holstein) -> None:
        if self.electrons is not None:
            checks.integer("qmc.electrons", self.electrons, 0, model.volume)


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
        check = _checker(self, "maxent")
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
