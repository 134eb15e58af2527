"""A whole polaron calculation: one task for each momentum, dealt out to the ranks."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..model import Holstein
from ..runtime.parallel import Alone, Comm, gathered, on_root
from ..runtime.records import from_entries
from ..runtime.session import Session
from . import band, mass, planning
from .band import Polaron, Progress
from .basis import Basis
from .clouds import ENTRIES
from .result import PolaronResult
from .settings import PolaronSettings
from .spectra import Spectra

log = logging.getLogger(__name__)

_MASS_FROM = 1e-6  # the error of the energy, in units of t, from which the mass is followed too
_STATES_FOR_MASS = 1_000_000  # beyond which the basis grows only for the energy
_LOWEST_THRESHOLD = 1e-27  # weights below it are rounding
_LARGE_SPECTRUM_ERROR = 0.02
_ALONE = Alone()


@dataclass(frozen=True)
class _Point:
    """A finished momentum."""

    energy: float
    error: float
    weight: float
    phonons: float
    kinetic_energy: float
    states: int
    tolerance: float  # that it was asked for
    inverse_masses: Any  # at k = 0, those of the last levels


def solve(model: Holstein, *, comm: Comm = None, **options: Any) -> PolaronResult:
    """E(k), Z(k), the mass and A(k,ω) of one electron on the infinite lattice. Collective.

    The options are the keys of [polaron], with `k` in units of π. The model's `sites` are not used.

    >>> round(float(solve(Holstein(omega0=1.0, g=1.0), k=[0.0], moments=0).energy[0]), 8)
    -2.46968472
    """
    result = calculate(model, PolaronSettings(**options), Session(comm))
    for warning in result.warnings:
        log.warning(warning)
    return result


def _mass_error(inverse_masses: Any) -> float:
    """Relative: the last change, or a fifth of the one before."""
    if len(inverse_masses) < 2 or not inverse_masses[-1] > 0:
        return math.inf
    return float(
        np.max(np.abs(np.diff(inverse_masses))[::-1][:2] * [1, 0.2][: len(inverse_masses) - 1]) / inverse_masses[-1]
    )


def _mass_is_done(inverse_masses: list[float], states: int) -> bool:
    """It has its digits, or is too large to get them."""
    too_heavy = len(inverse_masses) > 2 and abs(inverse_masses[-1]) <= mass.SMALLEST
    return _mass_error(inverse_masses) <= mass.DIGITS or too_heavy or states > _STATES_FOR_MASS


def _resumed(session: Session, name: str, rough: Polaron, k: float) -> tuple[Polaron, list[float]]:
    saved = session.load(name, _ALONE)
    vectors = session.load_vectors(name, _ALONE, 0, saved["size"]) if saved and "size" in saved else None
    if not (saved and vectors):
        return band.moved(rough, k), []
    packed, basis = vectors["clouds"].reshape(-1, ENTRIES // 2 + 2), Basis(rough.model, rough.basis.most)
    basis.add(packed[:, 2:].copy().view(np.uint32))
    polaron = Polaron(basis, packed[:, :2].copy().view(complex).ravel(), k, from_entries(Progress, saved))
    return polaron, list(saved["inverse_masses"])


def _solve_point(session: Session, name: str, rough: Polaron, k: float, tolerance: float) -> _Point:
    model, (polaron, masses) = rough.model, _resumed(session, name, rough, k)
    polaron.continuum = rough.progress.energy - rough.error + model.omega0

    def checkpoint() -> None:
        if session.save_due(_ALONE):
            packed = np.column_stack([polaron.x.view(float).reshape(-1, 2), polaron.basis.rows.view(float)]).ravel()
            state = vars(polaron.progress) | {"size": len(packed), "inverse_masses": np.array(masses)}
            session.save(name, state, _ALONE, {"clouds": packed})
            session.stop_if_asked()

    error = math.inf
    while polaron.threshold > _LOWEST_THRESHOLD:
        before = polaron.progress.energy
        polaron.finish_level(checkpoint)
        if polaron.basis.full:  # an unfinished level gains too little to judge by
            error = error if error < math.inf else max(polaron.error, before - polaron.progress.energy)
            break
        error = polaron.error
        if polaron.unbound and error == math.inf:  # too few levels for a series
            error = before - polaron.progress.energy
        if not k and error < max(_MASS_FROM * model.hopping, 100 * tolerance):
            masses = [*masses[-2:], mass.inverse_mass(polaron)]
        precise = error <= max(tolerance, 1.5 * polaron.rounding)
        if polaron.unbound or (precise and (k or _mass_is_done(masses, polaron.basis.count))):
            break
        checkpoint()
    if not polaron.unbound:
        polaron.relax(tolerance * 1e-3)  # Z is wrong in first order of the state
    if not k and not masses:
        masses = [mass.inverse_mass(polaron)]
    weights = polaron.basis.weights(polaron.x)
    found = float(weights[0]), float(weights @ polaron.basis.phonons), polaron.kinetic_energy(), polaron.basis.count
    return _Point(polaron.progress.energy, error, *found, tolerance, np.array(masses))


def _points(session: Session, rough: Polaron, momenta: list[float], tolerance: float) -> dict[float, _Point]:
    """Collective."""
    comm, names = session.comm, {k: f"polaron_{k.hex().replace('.', '_')}" for k in momenta}
    saved = {k: session.load(name, comm) for k, name in names.items()}
    found = {k: from_entries(_Point, s) for k, s in saved.items() if s and s.get("tolerance", math.inf) <= tolerance}
    pending, mine = [k for k in momenta if k not in found], {}
    with session.phase(f"Polaron: {len(pending)} momenta on {comm.size} rank(s)", len(pending)):
        for k in pending[comm.rank :: comm.size]:
            mine[k] = _solve_point(session, names[k], rough, np.pi * k, tolerance)
            session.save(names[k], vars(mine[k]), _ALONE)
            session.advance(1, _ALONE)
    return found | {k: point for share in comm.allgather(mine) for k, point in share.items()}


def _with_spectra(
    result: PolaronResult, session: Session, rough: Polaron, momenta: list[float], count: int
) -> PolaronResult:
    """Collective."""
    comm, distinct, mine = session.comm, sorted(set(momenta)), {}
    with session.phase(f"Polaron: {len(distinct)} spectra", len(distinct)):
        spectra = Spectra.prepare(rough, count)
        for k in distinct[comm.rank :: comm.size]:
            name = f"polaron_{k.hex().replace('.', '_')}_{count}_{spectra.bases[0].count}"
            mine[k] = session.load(name, _ALONE) or {}
            if not mine[k]:
                mine[k] = dict(zip(("a", "error"), spectra.at(np.pi * k), strict=True))
                session.save(name, mine[k], _ALONE)
                if session.save_due(_ALONE):
                    session.stop_if_asked()
            session.advance(1, _ALONE)
    found: dict[float, Any] = {k: spectrum for share in gathered(comm, mine) for k, spectrum in share.items()}
    a, errors = (np.array([found[k][part] for k in momenta]) for part in ("a", "error"))
    warnings = list(result.warnings)
    if not errors.max() <= _LARGE_SPECTRUM_ERROR:
        warnings.append(
            f"The basis is too small for A(k,ω): its integrated weight is uncertain by {errors.max():.2g}. "
            "The band and its weights are not affected."
        )
    return replace(result, omega=spectra.omega, a=a, spectrum_error=errors, warnings=warnings)


def _band(model: Holstein, settings: PolaronSettings, points: list[_Point], bottom: _Point) -> PolaronResult:
    names = ("energy", "error", "weight", "phonons", "kinetic_energy", "states")
    columns: dict[str, Any] = {name: np.array([getattr(point, name) for point in points]) for name in names}
    edge, k, warnings = bottom.energy + model.omega0, np.array(settings.k), []
    bound = columns["energy"] < edge
    limited = bound & ~(columns["error"] <= settings.tolerance * model.hopping)
    if limited.any():
        warnings.append(
            f"Memory, rounding or the size of a cloud ended the search before polaron.tolerance was met at "
            f"k/π = {_listed(k[limited])}. The energy is up to {columns['error'][limited].max():.1e} too high."
        )
    if not bound.all():
        warnings.append(
            f"No bound state was found below the continuum at k/π = {_listed(k[~bound])}. "
            "The energy there is that of its edge, E(0) + ω0, and the weight is 0."
        )
        # A state that is bound too weakly to be found lies within the error.
        columns["error"] = np.where(
            bound, columns["error"], np.maximum(edge - columns["energy"] + columns["error"], bottom.error)
        )
        of_edge = {
            "energy": edge,
            "weight": 0.0,
            "phonons": bottom.phonons + 1,
            "kinetic_energy": bottom.kinetic_energy,
        }
        columns |= {name: np.where(bound, columns[name], value) for name, value in of_edge.items()}
    inverse, relative = bottom.inverse_masses[-1], _mass_error(bottom.inverse_masses)
    if not relative <= 3 * mass.DIGITS:
        warnings.append(
            f"The effective mass has a relative error of {relative:.1g}. Unless the band is narrower than "
            "1e-9 t or memory has ended, a lower polaron.tolerance improves it."
        )
    effective = 1 / inverse if inverse > 0 else math.inf
    return PolaronResult(
        np.pi * k, effective, effective * max(relative, 1e-6), bound=bound, warnings=warnings, **columns
    )


def _listed(values: Any) -> str:
    return ", ".join(f"{value:g}" for value in values)


def calculate(model: Holstein, settings: PolaronSettings, session: Session) -> PolaronResult:
    """Collective."""
    planning.require_fit(model, settings, session.comm.size, session.memory)
    folded = [abs((k + 1) % 2 - 1) if abs(k) > 1 else abs(k) for k in settings.k]
    with threadpool_limits(1):
        if session.comm.size > 1:  # the other ranks then load the kernels from the cache
            on_root(session.comm, lambda: band.seed(Holstein(omega0=1.0, g=0.1), 1000).kinetic_energy())
        rough = band.seed(model, planning.most_states(session.memory))
        points = _points(session, rough, sorted({0.0, *folded}, reverse=True), settings.tolerance * model.hopping)
        result = _band(model, settings, [points[k] for k in folded], points[0.0])
        if not settings.moments:
            return result
        session.publish(result)
        return _with_spectra(result, session, rough, folded, settings.moments)
