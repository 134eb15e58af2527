"""Sweeps of single-site DMRG over a real state, with a subspace expansion that lets its bonds grow.

An update of one site cannot add a state to a bond. So on leaving a site we offer its bond random combinations of what
the terms that cross this bond make of the state. They get no weight, which leaves the state as it is, until the next
updates find a use for them (McCulloch and Osborne, arXiv:2403.00562).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import kernel
from ...runtime.records import Array
from ..tensors import mpo
from ..tensors.mpo import AFTER, Cell, Link
from ..tensors.state import EXACT, Charges, Kind, Site, State, Tensor, Term, Truncation
from ..tensors.tebd import Pause
from . import kernels

_OPEN = AFTER + 1  # the first channel of a term that has begun
_IDENTITY = Cell((Link(_OPEN, _OPEN),), (0, 0, 0), (0, 0, 0))
_SOFTENING = 0.1  # of the preconditioner, in units of the energy scale
_NOTHING = np.zeros(0)
_WORTH_A_PAUSE = 2**14  # numbers in a tensor
_FAINT = 1e-2  # of the least weight: what an offered state must add to the others


class Davidson(NamedTuple):
    steps: int
    residual: float  # at which it ends sooner
    phonon_steps: int | None = None  # if an oscillator takes fewer


@functools.lru_cache(maxsize=1024)
def _operator(cell: Cell, site: Site, only_open: bool = False) -> kernels.Operator:
    """Return a cell in the form that the kernels take, perhaps `only` with the links into `open` channels."""
    matrices: dict[tuple[int, int], Array] = {}
    for link in cell.links:
        if link.right >= _OPEN or not only_open:
            matrices[link[:2]] = matrices.get(link[:2], 0) + link.matrix(site)
    found: list[tuple[tuple[int, ...], float]] = []
    for channels, matrix in matrices.items():
        nonzero = [(new, old, matrix[new, old]) for new, old in np.argwhere(matrix).tolist()]
        if site.kind is not Kind.OSCILLATOR:
            found += [((*channels, new, old, -1, -1), value) for new, old, value in nonzero]
        elif np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix))):
            found += [((*channels, 0, 0, -1, -1), value) for *_, value in nonzero[:1]]
        else:
            found += [((*channels, 0, 0, new, old), value) for new, old, value in nonzero]
    found.sort(key=lambda entry: [entry[0][column] for column in (1, 2, 0, 3)])
    entries = np.array([entry for entry, _ in found], np.int64).reshape(-1, 6)
    return entries, np.array([value for _, value in found], float), np.array(cell.left_gains, np.int64)


def _blocks(tensor: Tensor) -> kernels.Blocks:
    return tensor.data, tensor.left, tensor.right


def _real(tensor: Tensor) -> Tensor:
    data, left, right = map(np.ascontiguousarray, (tensor.data.real, tensor.left, tensor.right))
    return Tensor(data, tensor.sites, left, right)


def _resized(tensor: Tensor, phonon_states: int) -> Tensor:
    if phonon_states == tensor.sites[0].phonon_states:
        return tensor
    return _real(tensor._replace(data=tensor.data.astype(complex)).resized(phonon_states))


def _mirrored(tensors: Sequence[Tensor]) -> list[Tensor]:
    turned = (kernel(kernels.mirrored)(_blocks(tensor), *tensor.leg) for tensor in tensors)
    return [Tensor(data, tensor.sites, *bonds) for tensor, (data, *bonds) in zip(tensors, turned, strict=True)][::-1]


def _grown(environment: Array, bra: Tensor, cell: Cell, ket: Tensor) -> Array:
    (site,) = bra.sites
    return kernel(kernels.grown)(
        _blocks(bra), _blocks(ket), *bra.leg, _operator(cell, site), environment, len(cell.right_gains)
    )


def _shift(
    tensors: list[Tensor], place: int, truncation: Truncation, extra: kernels.Blocks | None = None, faint: float = 0.0
) -> Array:
    """Move the centre from this place to the next, and return the Schmidt values between them."""
    own, following = tensors[place : place + 2]
    extra = extra or (_NOTHING, own.left, _offered(own, None))
    first, second, bond, schmidt = kernel(kernels.shifted)(
        _blocks(own), extra, *own.leg, _blocks(following), *following.leg, *truncation, faint
    )
    tensors[place] = Tensor(first, own.sites, own.left, bond)
    tensors[place + 1] = Tensor(second, following.sites, bond, following.right)
    return schmidt


def _offered(tensor: Tensor, growth: float | None) -> Charges:
    """Return a bond with every charge that the right one may have, and with the number of states to offer to each."""
    sizes = dict(zip(*tensor.right.tolist(), strict=True))
    charges = sorted({charge + step for charge in tensor.left[0].tolist() for step in tensor.sites[0].kind.value})
    return np.array([charges, [math.ceil(growth * sizes.get(charge, 0)) + 1 if growth else 0 for charge in charges]])


class Snapshot(NamedTuple):
    """The tensors of a state whose centre is the first of them."""

    tensors: list[Tensor]
    is_mirrored: bool

    def state(self) -> State:
        """Return the canonical form, which a last pass along the mirrored chain gives."""
        tensors = list(self.tensors)
        for _ in range(1 if self.is_mirrored else 2):
            schmidt = [_shift(tensors, place, EXACT) for place in range(len(tensors) - 1)]
            tensors = _mirrored(tensors)
        turned = [  # The sectors change their order, but not the states within each.
            values[np.argsort(-np.repeat(np.arange(tensor.left.shape[1]), tensor.left[1, ::-1]), kind="stable")]
            for values, tensor in zip(schmidt[::-1], tensors[1:], strict=True)
        ]
        return State(tensors, [np.ones(1), *turned]).copy()


class Sweeper:
    """This lowers the energy of a canonical state under the sum of the terms, plus penalty·|avoided⟩⟨avoided|.

    An oscillator gets more states, up to `most_phonon_states`, while its highest one has more than the least weight.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        state: State,
        truncation: Truncation,
        most_phonon_states: int,
        energy_scale: float,
        avoided: State | None = None,
        penalty: float = 0.0,
    ) -> None:
        self._truncation, self._most, self._scale, self._penalty = truncation, most_phonon_states, energy_scale, penalty
        self._tensors, self._is_mirrored = list(map(_real, state.tensors)), False
        self._avoided = list(map(_real, avoided.tensors)) if avoided else []
        self._cells, self._mirrored_cells = _both_ways(tuple(terms), len(self._tensors))
        # Of each bond, on the side that is turned away from the centre
        self._environments = [np.zeros((1, 1, 1))] * (len(self._tensors) + 1)
        self._overlaps = [np.ones((2, 1, 1))] * (len(self._tensors) + 1)
        self._random = np.random.default_rng(0)

    @property
    def snapshot(self) -> Snapshot:
        return Snapshot(list(self._tensors), self._is_mirrored)

    def _avoided_at(self, place: int) -> Tensor:
        return _resized(self._avoided[place], self._tensors[place].sites[0].phonon_states)

    def _update(self, place: int, davidson: Davidson) -> float:
        while True:
            tensor, avoided = self._tensors[place], _NOTHING
            (site,) = tensor.sites
            if self._avoided:
                avoided = self._penalty**0.5 * kernel(kernels.product)(
                    tensor.left, tensor.right, _blocks(self._avoided_at(place)), *tensor.leg,
                    _operator(_IDENTITY, site), *self._overlaps[place : place + 2],
                )  # fmt: skip
            steps = (site.kind is Kind.OSCILLATOR and davidson.phonon_steps) or davidson.steps
            data, energy, weights = kernel(kernels.lowest)(
                _blocks(tensor), *tensor.leg, _operator(self._cells[place], site),
                *self._environments[place : place + 2], avoided, steps, davidson.residual, _SOFTENING * self._scale,
            )  # fmt: skip
            self._tensors[place], count = Tensor(data, *tensor[1:]), site.phonon_states
            if site.kind is not Kind.OSCILLATOR or count >= self._most or weights[-1] <= self._truncation.least_weight:
                return energy
            self._tensors[place] = _resized(self._tensors[place], min(count + 1 + count // 8, self._most))

    def _expansion(self, place: int, growth: float) -> kernels.Blocks:
        tensor, cell = self._tensors[place], self._cells[place]
        bond, (site,) = _offered(tensor, growth), tensor.sites
        shape = len(cell.right_gains) - 1, tensor.right[1].sum(), bond[1].max()
        data = kernel(kernels.product)(
            tensor.left, bond, _blocks(tensor), *tensor.leg, _operator(cell, site, True), self._environments[place],
            self._random.uniform(-1, 1, shape),
        )  # fmt: skip
        return data, tensor.left, bond

    def sweep(self, davidson: Davidson | None, growth: float, pause: Pause) -> float:
        """Go once from one end to the other, and return the energy. Each bond is offered that fraction of new states.

        The first sweep must have no `davidson`, and only builds the environments.
        """
        tensors, energy, faint = self._tensors, np.inf, _FAINT * self._truncation.least_weight
        for place, cell in enumerate(self._cells):
            if davidson:
                energy = self._update(place, davidson)
            if place + 1 == len(tensors):
                break
            _shift(tensors, place, self._truncation, self._expansion(place, growth) if growth else None, faint)
            own = tensors[place]
            self._environments[place + 1] = _grown(self._environments[place], own, cell, own)
            if self._avoided:
                self._overlaps[place + 1] = _grown(self._overlaps[place], own, _IDENTITY, self._avoided_at(place))
            if own.data.size > _WORTH_A_PAUSE:
                pause()
        self._tensors, self._avoided = _mirrored(tensors), _mirrored(self._avoided)
        self._cells, self._mirrored_cells, self._is_mirrored = self._mirrored_cells, self._cells, not self._is_mirrored
        self._environments.reverse()
        self._overlaps.reverse()
        return energy


@functools.lru_cache(maxsize=4)
def _both_ways(terms: tuple[Term, ...], length: int) -> tuple[list[Cell], list[Cell]]:
    cells = mpo.cells_of(terms, length)
    return cells, [cell.mirrored() for cell in reversed(cells)]


def correlation(state: State, name: str, places: Sequence[int], pause: Pause) -> Array:
    """Return ⟨O_i O_j⟩ between these places in a real canonical state, for an operator that conserves the charge.

    One environment has a channel for each O_i that it has passed, after that of the norm.
    """
    found, environment, passed = np.zeros((len(state.tensors),) * 2), np.ones((2, 1, 1)), list[int]()
    for place, tensor in enumerate(map(_real, state.tensors)):
        gains = (0,) * (_OPEN + 1 + len(passed))
        links = tuple(Link(channel, channel) for channel in range(_OPEN, len(gains)))
        if place in places:
            closing = (Link(_OPEN, _OPEN, (name, name)), *(link._replace(names=(name,)) for link in links[1:]))
            closed = _grown(environment, tensor, Cell(closing, gains, gains), tensor)
            within = np.concatenate([np.arange(size) for size in tensor.right[1]])
            traces = closed[1:, np.arange(len(within)), within].sum(axis=1)
            found[place, [place, *passed]] = found[[place, *passed], place] = traces
            links, passed = (*links, Link(_OPEN, len(gains), (name,))), [*passed, place]
        environment = _grown(environment, tensor, Cell(links, gains, (0,) * (_OPEN + 1 + len(passed))), tensor)
        pause()
    return found[np.ix_(places, places)]
