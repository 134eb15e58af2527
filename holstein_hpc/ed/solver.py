"""Where an ED calculation begins: cold or warm, and at one twist or at many."""

import logging
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from ..model import Hamiltonian, Holstein
from ..runtime.parallel import Comm
from ..runtime.session import Session, handed_over
from ..runtime.threads import workers_text
from . import cold, planning, twists
from .product.choice import start_engine
from .result import EDResult
from .settings import EDSettings
from .warm import solver as warm

log = logging.getLogger(__name__)


def solve(
    model: Holstein,
    electrons: Any,
    max_phonons: int | str,
    *,
    comm: Comm = None,
    threads: int | None = None,
    **options: Any,
) -> EDResult:
    """The ground state and its spectra A⁺(k,ω), A⁻(k,ω). The options are the other keys of [ed]. Collective.

    A⁺(k,ω) = Σ_l |⟨l|c†_k|0⟩|² δ(ω − E_l + E0) and A⁻(k,ω) = Σ_l |⟨l|c_k|0⟩|² δ(ω + E_l − E0),
    as in the paper's Eq. (2). With `beta` or `temperature` they are averaged over all states of that many electrons.

    >>> round(solve(Holstein(4, 0.5, g=2.0), electrons=1, max_phonons=20, moments=0).energy, 6)
    -2.834349
    """
    with Session.of_library(comm, threads) as session:
        settings = EDSettings(electrons, max_phonons, **model.units.with_beta("ed", options))
        return handed_over(calculate(model.hamiltonian, settings, session), model, ed=settings)


def calculate(model: Hamiltonian, settings: EDSettings, session: Session) -> EDResult:
    """Collective."""
    comm = session.comm
    planning.require_fit(model, settings, comm.size, session.memory)
    engine = start_engine(settings.engine, comm)
    log.info("ED engine: %s; %s operator; %s", engine.description, settings.operator, workers_text(comm.size))

    def at_one_twist(twisted: Hamiltonian, single: EDSettings, own: Session) -> EDResult:
        if single.beta:
            return warm.calculate(twisted, single, own, engine, alone=not settings.twists)
        return cold.calculate(twisted, single, own, engine)

    with threadpool_limits(1):
        if not settings.twists:
            result = at_one_twist(model, settings, session)
        else:
            groups = planning.twist_groups(model, settings, comm.size, session.memory)
            result = twists.calculate(model, settings, session, groups, at_one_twist)
    return replace(result, warnings=model.warnings + result.warnings)
