"""Memory and time of a polaron job. Its basis grows until the tolerance is met, so these are guesses."""

import math

from ..model import Holstein
from ..runtime.errors import InputError
from ..runtime.memory import QMC_PROGRAM_BYTES, size_text
from ..runtime.records import Cost
from .settings import PolaronSettings

_BYTES_PER_STATE = 420  # with its vectors, and the copy that is made when the arrays grow
_FEWEST_STATES = 20_000
_SECONDS_PER_STATE = 20e-6


def most_states(memory: float) -> int:
    return int(min((memory - QMC_PROGRAM_BYTES) / _BYTES_PER_STATE, 2**29))


def cost(model: Holstein, settings: PolaronSettings, ranks: int, memory: float) -> Cost:
    states = 2e4 * (1e-9 / settings.tolerance) ** 0.25 * min(1 + model.hopping / model.omega0, 30) ** 2
    seconds = 2 + (_SECONDS_PER_STATE * states + settings.moments / 200) * math.ceil((len(settings.k) + 1) / ranks)
    wanted = QMC_PROGRAM_BYTES + _BYTES_PER_STATE * states
    return Cost(max(min(wanted, memory), QMC_PROGRAM_BYTES + _BYTES_PER_STATE * _FEWEST_STATES), seconds, grows=True)


def require_fit(model: Holstein, settings: PolaronSettings, ranks: int, memory: float) -> None:
    settings.check_against(model)
    if most_states(memory) < _FEWEST_STATES:
        needed = size_text(QMC_PROGRAM_BYTES + _BYTES_PER_STATE * _FEWEST_STATES)
        raise InputError(f"[polaron] needs at least {needed} on each rank, but {size_text(memory)} is free.")
