"""The keys of [maxent], and the jobs that maximum entropy takes."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ..model import Hamiltonian
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.keys import Settings, always, key
from ..runtime.records import ENERGY

ALPHA_RULES = ("auto", "chi2-kink", "classic", "bryan", "historic")


def _alpha(name: str, value: Any) -> str | float:
    return checks.choice(name, value, *ALPHA_RULES) if isinstance(value, str) else checks.number(name, value, above=0)


def _first_moment(name: str, value: Any) -> bool | float:
    return value if isinstance(value, bool) else checks.number(name, value)


def theory_refusals(qmc: Any, theory: Any) -> Iterator[InputError]:
    """Yield why a theory with these settings, or None, cannot be the default model of that Monte Carlo."""

    def refusal(reason: str) -> InputError:
        return checks.reject("maxent.default_model", "theory", reason)

    if theory is None or not theory.has_fermi_sea:
        yield refusal("that needs a valid [theory] with the beta and the density or mu of [qmc]")
        return
    if not qmc.dynamic:
        yield refusal("a theory gives only A(k,ω), which needs qmc.dynamic = true")
    for name in ("beta", "density" if qmc.mu is None else "mu"):
        own, wanted = getattr(theory, name), getattr(qmc, name)
        if wanted is not None and (own is None or not math.isclose(own, wanted, rel_tol=1e-6)):
            found = "none" if own is None else f"{own:.7g}"
            yield refusal(f"[qmc] has {name} = {wanted:.7g}, and [theory] has {found}; give both the same")


class MaxentSettings(Settings, table="maxent"):
    """The keys that warnings advise extend a run: its Monte Carlo data stay, and are only continued anew."""

    # fmt: off
    omega_min: float | None = key(
        checks.number, default=None, default_text="from the data", unit=ENERGY, extends=always,
        help="The lowest frequency of the grid. That of σ(ω) starts at 0.",
    )
    omega_max: float | None = key(
        checks.number, default=None, default_text="from the data", unit=ENERGY, extends=always,
        help="The highest frequency of the grid.",
    )
    points: int | None = key(
        checks.integer, 16, 20_000, default=None, default_text="from the data", help="The number of frequencies."
    )
    default_model: str = key(
        checks.choice, "auto", "flat", "gaussian", "theory", default="auto",
        help='"auto" stands for "gaussian". The other choices are "flat", and "theory" for the A(k,ω) of this job\'s '
        "[theory] at the same temperature and density.",
    )
    alpha: str | float = key(
        _alpha, default="auto",
        help='The weight of the entropy: a number, or the rule "auto", "classic", "bryan", "historic" or "chi2-kink".',
    )
    first_moment: bool | float = key(
        _first_moment, default=False, extends=lambda new, earlier: earlier is False,
        help="With true, the exact sum rules of A, S, B and σ are imposed on a Monte Carlo result. For a table or for "
        "arrays, give the value of ∫ dω ω A(ω) itself.",
    )
    mock_runs: int = key(
        checks.integer, 0, 1000, default=16,
        help="The fits to fresh noise that make the error band. With 0 there is none.",
    )
    # fmt: on

    def _conflicts(self) -> Iterator[InputError]:
        if self.omega_min is not None and self.omega_max is not None and self.omega_max <= self.omega_min:
            yield checks.reject("maxent.omega_max", self.omega_max, f"give a number above {self.omega_min:g}")

    def refusals(self, model: Hamiltonian, others: Mapping[str, Any] | None = None) -> Iterator[InputError]:
        qmc = others.get("qmc") if others else None
        if others is not None and not (qmc and qmc.continuable and qmc.electrons is None):
            yield InputError(
                "[maxent] continues G(k,τ), so it needs [qmc] with dynamic = true and density or mu. "
                'For ED, remove it and set ed.reconstruction = "maxent".'
            )
        if others is not None and qmc and self.default_model == "theory":
            yield from theory_refusals(qmc, others.get("theory"))
        if not isinstance(self.first_moment, bool):
            yield checks.reject("maxent.first_moment", self.first_moment, "in a job, give true or false")
