"""Random jobs with default keys for every solver, method and observable, at a small and at a large size.

The models, fillings and units come from the cross-check's generator. Only the keys that a job must have are given.
"""

import collections
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from holstein_hpc import InputError
from holstein_hpc.workflow.estimates import require_fit
from holstein_hpc.workflow.job import Job, normalise
from tests.crosscheck.random_jobs import SOLVERS, Size, Solver, draw_job
from tests.crosscheck.random_models import short

_ASKED = {"electrons", "max_phonons", "beta", "density", "mu", "sampler", "fermions", "seed"}  # of the cross-check
_CANDIDATES = 6  # of which the one with the rarest lattice and couplings is taken
_HYPERCUBIC = {1: "chain", 2: "square", 3: "cubic"}
_SAMPLES = 1000
_DYNAMICS = {}, {"conductivity": True}, {"response": True}
_MOBILITY = {}, {"conductivity": True, "electrons": 1}


@dataclass(frozen=True)
class Kind:
    """The jobs of one method. They take the `variants` of their keys in turn, at each of the sizes."""

    small: Solver
    large: Solver
    variants: tuple[dict[str, Any], ...]
    count: int
    more: tuple[str, ...] = ()  # further tables, which are empty


@dataclass(frozen=True)
class Drawn:
    name: str
    kind: str
    size: str
    tables: dict[str, Any]


def _like(solver: str, size: Size, **keys: Any) -> Solver:
    """Return a recipe of the cross-check at another size, and without the keys by which it saves time."""

    def tables(dice: Any, draft: Any, size: Size) -> Any:
        drawn = SOLVERS[solver].tables(dice, draft, size) or {}
        return {name: {key: table[key] for key in table if key in _ASKED} | keys for name, table in drawn.items()}

    return replace(SOLVERS[solver], tables=tables, size=size)


def _sampled(solver: str, sites: int, count: int, samples: int = _SAMPLES) -> Kind:
    small, large = (_like(solver, Size(span), samples=samples) for span in ((4, 8), (3 * sites // 4, sites)))
    return Kind(small, large, _DYNAMICS, count)


def _theory(
    method: str,
    count: int,
    features: frozenset[str] = SOLVERS["theory"].features,
    fillings: tuple[str | None, ...] = (None, None, "density", "density", "mu"),
) -> Kind:
    """A large job has slow phonons, and so fine grids. Its filling is given by one of those keys, or is one carrier."""

    def tables(dice: Any, draft: Any, size: Size) -> Any:
        table: dict[str, Any] = {"method": method}
        key = dice.pick(fillings)
        if key == "density":
            table[key] = short((1 + draft.table.get("spinful", False)) * dice.uniform(0.03, 0.9))
        elif key == "mu":
            table[key] = dice.uniform(-2, 1)
        if dice.chance(0.6):
            table["beta"] = short(dice.logarithmic(1, 10) / min(branch["omega0"] for branch in draft.branches))
        for branch in draft.branches if method != "dmft" else ():  # nobody asks these of a trapped polaron
            branch["g"] = short(min(branch["g"], math.sqrt(draft.dimensions / branch["omega0"])))
        return {"theory": table}

    small, large = (Solver(tables, features, Size(None), frequencies) for frequencies in ((1.0, 4.0), (0.15, 0.6)))
    return Kind(small, large, ({}, {}, {"conductivity": True}), count)


_LOCAL = frozenset({"orbitals", "spin", "U"})
KINDS = {
    "ed": Kind(_like("ed-cutoff", Size((4, 6), 5e3)), _like("ed-large", Size((8, 12), 5e4)), _DYNAMICS, 6),
    "ed-auto": Kind(_like("ed", Size((4, 6), 1e4)), _like("ed", Size((6, 10), 3e5)), ({}, {"moments": 0}), 10),
    "ed-warm": Kind(_like("ed-warm", Size((2, 4), 700)), _like("ed-warm", Size((3, 6), 1e4)), _MOBILITY, 6),
    "qmc-auto": _sampled("samplers", 24, 6),
    "hmc": _sampled("hmc", 24, 6),
    "iterative": _sampled("iterative", 48, 4, 400),
    "worm": _sampled("worm", 48, 4, 4000),
    "lang-firsov": _sampled("lang-firsov", 32, 4, 4000),
    "maxent": replace(_sampled("worm", 32, 6), more=("maxent",)),
    "mps-ground": Kind(_like("mps", Size((4, 8))), _like("mps", Size((16, 24))), ({"resolution": 0},), 6),
    "mps": Kind(_like("mps", Size((4, 6), 3e4)), _like("mps", Size((8, 12), 1e9)), _DYNAMICS, 6),
    "mps-warm": Kind(_like("mps-warm", Size((4, 6), 1e5)), _like("mps-warm", Size((8, 12), 1e8)), _MOBILITY, 4),
    "polaron": Kind(_like("polaron", Size(None, 1e2)), _like("polaron", Size(None, 1e20)), ({},), 14),
    "pair": Kind(_like("pair", Size(None, 1e2)), _like("pair", Size(None, 1e10)), ({},), 6),
    "migdal": _theory("migdal", 30),
    "cumulant": _theory("cumulant", 14),
    "self-consistent": _theory("self-consistent", 18),
    "dmft-carrier": _theory("dmft", 6, frozenset(), (None,)),
    "dmft": _theory("dmft", 6, _LOCAL, ("density", "density", "mu")),
}


def features(model: dict[str, Any]) -> list[str]:
    """Name the lattice of a table [model], and then its couplings."""
    lattice = model.get("lattice") or _HYPERCUBIC.get(model.get("dimensions", 0))
    names = [lattice or f"{len(model['cell']['orbitals'])} orbital(s) in {len(model['cell']['vectors'])}D"]
    for branch in (model, *model.get("phonons", [])):
        coupling = branch.get("coupling", "site")
        extras = [key for key in ("coupling_range", "phonon_hopping") if key in branch]
        names += extras or [coupling if isinstance(coupling, str) else "own"]
    return names


def _is_taken(tables: dict[str, Any], memory: float) -> bool:
    try:
        require_fit(Job.from_tables(normalise(tables)).completed(1, None), 1, memory)
    except InputError:
        return False
    return True


def _candidates(name: str, size: str, seed: int, index: int) -> Iterator[dict[str, Any]]:
    kind = KINDS[name]
    for attempt in range(100):
        tables = draw_job(name, 100 * (1000 * seed + index) + attempt, recipe=getattr(kind, size))
        tables[list(tables)[1]] |= kind.variants[index // 2 % len(kind.variants)]
        yield tables | {table: {} for table in kind.more}


def draw(seed: int, memory: float) -> Iterator[Drawn]:
    """Yield the jobs of a survey, of all kinds in turn. Each is one that the program takes with so many bytes."""
    seen: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    turns = sorted((index / kind.count, name, index) for name, kind in KINDS.items() for index in range(kind.count))
    for _, name, index in turns:
        size = ("small", "large")[index % 2]
        taken = (tables for tables in _candidates(name, size, seed, index) if _is_taken(tables, memory))
        if candidates := list(itertools.islice(taken, _CANDIDATES)):
            count = seen[list(candidates[0])[1]]
            tables = min(candidates, key=lambda tables: max(count[word] for word in features(tables["model"])))
            count.update(features(tables["model"]))
            yield Drawn(f"{name}-{seed}-{index}", name, size, tables)
