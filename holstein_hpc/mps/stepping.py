"""Steps in real or imaginary time, in which each oscillator gets the states that it fills."""

from collections.abc import Callable, Sequence

from .chain import Chain
from .tensors import circuit
from .tensors.gates import TimeStep
from .tensors.metric import Metric
from .tensors.sites import Kind
from .tensors.state import State, Truncation

Pause = Callable[[], object]  # is called often, and may stop the run

_SPILL = 100  # times the allowed weight in the highest state, beyond which a step is taken again


def crowded(state: State, weight: float, most: int) -> tuple[dict[int, int], float]:
    """More states for the oscillators whose highest one has more than that weight; and the largest such weight."""
    tops = {
        place: (site.phonon_states, state.populations(place)[-1])
        for place, site in enumerate(state.sites)
        if site.kind is Kind.OSCILLATOR and site.phonon_states < most
    }
    wanted = {place: min(count + 1 + count // 6, most) for place, (count, top) in tops.items() if top > weight}
    return wanted, max((top for _, top in tops.values()), default=0.0)


class Stepper:
    """exp(−i·step·Σ terms) in Trotter steps of these `shares`."""

    def __init__(
        self,
        chain: Chain,
        step: complex,
        shares: Sequence[float],
        truncation: Truncation,
        most_phonon_states: int,
        metric: Metric | None = None,
    ) -> None:
        self._step = TimeStep(circuit.symmetric_steps(chain.gates, shares), step, truncation, metric)
        self._is_real, self._weight, self._most = not step.imag, truncation.least_weight, most_phonon_states

    def __call__(self, state: State, pause: Pause) -> State:
        while True:
            later = self._step(state, pause)
            later = later if self._is_real else later.canonical()
            wanted, worst = crowded(later, self._weight, self._most)
            if worst < _SPILL * self._weight:
                return later.resized(wanted)
            state = state.resized(wanted)
