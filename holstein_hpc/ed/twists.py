"""Twisted boundary conditions give A(k,ω) at many k from one small lattice. Whole calculations run side by side."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..greens.kpm import common_interval, rescaled
from ..model import Hamiltonian
from ..model.cell import Indices
from ..runtime.diagnostics import WarningKind, agreed
from ..runtime.parallel import Comm
from ..runtime.progress import progress
from ..runtime.records import Array, as_stored
from ..runtime.session import PartSession, Session
from ..runtime.tasks import Task, TaskMap
from .result import EDResult, Moments
from .settings import EDSettings
from .spectra import reconstruct
from .spectra.errors import contrasting_twist, finite_size_error, finite_size_warnings, sides_of, twist_distance

log = logging.getLogger(__name__)

ALIGNMENT = "none: each twist has its ω from its own E(Ne ± 1) − E(Ne), so that free electrons lie on ε_k exactly"
_BY_K = "weight_plus", "weight_minus", "spectrum_error"


def twisted_models(model: Hamiltonian, settings: EDSettings) -> list[Hamiltonian]:
    """Return the model at each twist, its own first. One number turns all vectors alike, and a list makes a grid.

    If they are all much alike, one more follows, which serves only to tell their finite-size error.
    """
    counts = settings.twists if isinstance(settings.twists, tuple) else (settings.twists or 1,)
    models = [model.twisted_by(2 * np.divide(steps, counts)) for steps in itertools.product(*map(range, counts))]
    contrast = contrasting_twist(model)
    most_unlike = max(twist_distance(model, other) for other in models)
    return models if most_unlike >= twist_distance(model, contrast) / 2 else [*models, contrast]


def sources_of(models: list[Hamiltonian]) -> list[int]:
    """Return for each twist the one that is computed for it. Time reversal turns both the twist and k."""
    twists = np.array([model.supercell.twist for model in models])
    is_reverse = np.abs((twists + twists[:, None] + 1) % 2 - 1).sum(axis=-1) < 1e-9
    is_reverse &= models[0].unit_cell.is_real
    return [min([index, *np.flatnonzero(row).tolist()]) for index, row in enumerate(is_reverse)]


def relative_costs(models: list[Hamiltonian]) -> dict[int, float]:
    """Return the cost of each twist that is computed. A fractional one has no mirror images among its sectors."""
    return {index: 1.0 if models[index].supercell.is_real else 1.6 for index in sorted(set(sources_of(models)))}


def _time_reversed(model: Hamiltonian, source: EDResult) -> EDResult:
    assert source.k is not None and source.moments is not None
    order = np.argsort(model.supercell.nearest_momentum(-source.k.reshape(len(source.k), -1))[0])
    moments = replace(source.moments, plus=source.moments.plus[order], minus=source.moments.minus[order])
    by_k = {name: getattr(source, name)[order] for name in _BY_K}
    return replace(source, k=as_stored(model.momenta()), moments=moments, **by_k, warnings=[])


def _on_one_interval(by_twist: list[Moments], order: Indices) -> Moments:
    """Join the moments of all twists in that `order` of the momenta. A⁺ and A⁻ keep one half width."""
    sides = list(zip(*map(sides_of, by_twist), strict=True))
    common = [common_interval(interval for _, interval in side) for side in sides]
    half_width = max(interval.half_width for interval in common)
    plus, minus = (
        np.concatenate([rescaled(rows, own, (centre, half_width)) for rows, own in side])[order]
        for side, (centre, _) in zip(sides, common, strict=True)
    )
    return replace(
        by_twist[0],
        plus=plus,
        minus=minus,
        centre_plus=common[0].centre,
        centre_minus=common[1].centre,
        half_width=half_width,
    )


def _warnings(twists: Array, results: list[EDResult]) -> list[str]:
    """Keep of each kind the warning of the twist with the largest truncation error, with a hint that serves all."""
    order = np.argsort([-np.nan_to_num(result.truncation_error, nan=np.inf) for result in results], kind="stable")
    places = [index for index in order for _ in results[index].warnings]
    warnings: list[Any] = agreed([warning for index in order for warning in results[index].warnings])
    by_kind: dict[WarningKind, str] = {}
    for index, warning in zip(places, warnings, strict=True):
        where = f"This is at twist = {np.round(twists[index], 6).tolist()}."
        by_kind.setdefault(warning.kind, warning.kind(warning.finding, f"{warning.hint} {where}".lstrip()))
    return list(by_kind.values())


def _finite_size_errors(models: list[Hamiltonian], results: list[Any], shown: int) -> tuple[Array, float]:
    """Compare each twist that is shown with the one that is least like it."""
    errors, broadenings = [], []
    for model, result in zip(models[:shown], results, strict=False):
        other = results[int(np.argmax([twist_distance(model, other) for other in models]))]
        error, broadening = finite_size_error(model, result.k, result.moments, other.k, other.moments)
        errors.append(error)
        broadenings.append(broadening)
    return np.concatenate(errors), max(broadenings)


def _combined(models: list[Hamiltonian], results: list[Any], shown: int) -> EDResult:
    """Whatever has no axis of momenta or twists is that of the first twist, but the errors are the largest."""
    errors, broadening = _finite_size_errors(models, results, shown)
    model, results = models[0], results[:shown]
    k = np.concatenate([result.k for result in results])
    order = np.arange(len(k))
    if k.ndim == 1:
        k %= 2 * np.pi / abs(model.unit_cell.vectors[0][0])
        order = np.argsort(k, kind="stable")
    twists = np.array([twisted.supercell.twist for twisted in models[:shown]])
    twists = twists[:, 0] if (twists == twists[:, :1]).all() else twists
    noise = [result.trace_error["spectra"] for result in results if result.trace_error]
    return replace(
        results[0],
        addition_threshold=None,
        removal_threshold=None,
        k=k[order],
        **{name: np.concatenate([getattr(result, name) for result in results])[order] for name in _BY_K},
        moments=_on_one_interval([result.moments for result in results], order),
        truncation_error=float(np.max([result.truncation_error for result in results])),
        trace_error=results[0].trace_error and results[0].trace_error | {"spectra": np.full(len(k), np.max(noise))},
        twist=np.repeat(twists, model.supercell.cells, axis=0)[order],
        twists=twists,
        energy_by_twist=np.array([result.energy for result in results]),
        finite_size_error=errors[order],
        finite_size_broadening=broadening,
        alignment=ALIGNMENT,
        warnings=_warnings(twists, results) + finite_size_warnings(errors, broadening),
    )


class _TwistSession(PartSession):
    """The first group of ranks shows the stages of its twists, and the others keep about the same pace."""

    def __init__(self, whole: Session, comm: Comm, index: int, title: str) -> None:
        super().__init__(whole, comm, f"twist{index}_")
        self._title, self._done = title, 0.0
        self._show: Callable[[float], None] = lambda done: None

    @contextmanager
    def phase(self, label: str, work: float) -> Iterator[None]:
        self._done = 0.0
        with progress(f"{self._title}, {label}", work, self._whole.comm.rank == 0) as self._show:
            yield

    def advance(self, work: float, comm: Comm) -> None:
        self._done += work * self.comm.size / comm.size
        self._show(self._done)


def calculate(
    model: Hamiltonian,
    settings: EDSettings,
    session: Session,
    groups: int,
    solve: Callable[[Hamiltonian, EDSettings, Session], EDResult],
) -> EDResult:
    """Solve all twists. Each has its own entries in the checkpoint, so none is computed twice. Collective."""
    models, single = twisted_models(model, settings), replace(settings, twists=None, reconstruction="jackson")

    def solve_twist(index: int, task: Task) -> EDResult:
        own = [tasks.items[place] for place in group.indices]
        title = f"Twist {own.index(index) + 1} of {len(own)}"
        result = solve(models[index], single, _TwistSession(session, task.comm, index, title))
        return replace(result, omega=None, a_plus=None, a_minus=None)

    costs = relative_costs(models)
    tasks: TaskMap[int, EDResult] = TaskMap(session, costs)
    label = f"Twists: {len(costs)} on {groups} group(s) of ranks; the others are their mirror images"
    log.info(label)
    with tasks.dealt_out(groups, costs.__getitem__) as group:
        unshown = replace(group, costs=dict.fromkeys(group.costs, 0.0))  # each stage has a bar of its own
        found = dict(zip(costs, unshown.run(label, solve_twist), strict=True))
    results = [
        found.get(index) or _time_reversed(models[index], found[source])
        for index, source in enumerate(sources_of(models))
    ]
    combined = _combined(models, results, int(np.prod(settings.twists or 1)))
    return reconstruct.reconstruct(combined, settings.reconstruction, session.comm)
