"""Matrix elements of many local terms between two states, at the cost of two overlaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import blocks
from .sites import CHARGE_OF, Term
from .state import State, Tensor


def _carried(environment: Any, bra: Tensor, ket: Tensor, gain: int, to_right: bool) -> Any:
    sides = (bra.data, bra.left, bra.right, ket.data, ket.left, ket.right)
    return ket.run(blocks.transfer, environment, *sides, *ket.leg, gain, to_right)


def _with_term(term: Term, window: list[Tensor], first: int) -> list[Tensor]:
    for name, place in reversed(term.factors):
        index, gain = place - first, CHARGE_OF.get(name, 0)
        window = [*window[:index], window[index].times(name), *(one.shifted(gain) for one in window[index + 1 :])]
    return window


def elements(bra: State, terms: Sequence[Term], ket: State) -> NDArray[np.complex128]:
    """⟨bra|term|ket⟩ for each term. One without factors is its strength times the overlap."""
    kets, dtype = ket.tensors, ket.tensors[0].data.dtype
    bras = [one.resized(site.phonon_states) for one, site in zip(bra.copy(dtype).tensors, ket.sites, strict=True)]
    gain = int(bras[-1].right[0, 0] - kets[-1].right[0, 0])
    spans = [(min(term.sites, default=0), max(term.sites, default=-1) + 1) for term in terms]
    before, after = [np.ones((1, 1), dtype)], [np.ones((1, 1), dtype)]
    for place in range(max(first for first, _ in spans)):
        before.append(_carried(before[-1], bras[place], kets[place], 0, True))
    for place in reversed(range(min(end for _, end in spans), len(kets))):
        after.append(_carried(after[-1], bras[place], kets[place], gain, False))
    found = []
    for term, (first, end) in zip(terms, spans, strict=True):
        environment = before[first]
        for own, other in zip(_with_term(term, kets[first:end], first), bras[first:end], strict=True):
            environment = _carried(environment, other, own, 0, True)
        found.append(term.strength * np.sum(environment * after[len(kets) - end]))
    return bra.norm * ket.norm * np.array(found, complex)


def overlap(bra: State, ket: State) -> complex:
    return complex(elements(bra, [Term(1.0, ())], ket)[0])
