"""Independent Markov chains are dealt out to the ranks, add up their measurements, and go into checkpoints.

A chain adds its measurements to a fixed number of *blocks*. When they are full, neighbours are joined and the length of
a block doubles. Memory therefore does not grow, and a longer run passes through the state of a shorter. Where there are
more chains than bins, the blocks of a *group* of chains are added up before they leave their ranks.

The state of a chain is a dataclass of numbers and arrays. While the states are small, rank 0 writes them all, and the
finished result keeps them. Otherwise each rank writes its own, so that neither its memory nor its writing grows with
the number of ranks.
"""

import io
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...model import Hamiltonian
from ...runtime import threads
from ...runtime.parallel import Comm, gathered, total
from ...runtime.records import Array, from_entries
from ...runtime.session import State
from ...runtime.tasks import Entry
from ..settings import QMCSettings
from ..statistics.bins import Bins, padded_with_nan, regrouped
from ..statistics.derived import staggered_index
from . import diagnostics
from .chemical_potential import PROBE_FRACTION

log = logging.getLogger(__name__)

ChainState = TypeVar("ChainState")

MOST_GATHERED = 2**24  # bytes of all chains
_SHORTEST_PROBE = 16  # samples
_MONITORED = ("density", "kinetic_energy", "charge_order")  # for autocorrelation times
TALLIES = 3 + 2 * len(_MONITORED)  # the start of a block: count, sign, acceptance, each monitored value, and its square


def _stack_padded(arrays: list[NDArray]) -> NDArray:
    """Stack the arrays, after padding them with zeros to one shape."""
    if not np.ndim(arrays[0]):
        return np.array(arrays)
    shape = np.max([np.shape(array) for array in arrays], axis=0)
    return np.array([np.pad(array, [(0, lack) for lack in shape - array.shape]) for array in arrays])


def _as_bytes(chain: object) -> bytes:
    np.savez(buffer := io.BytesIO(), **vars(chain))
    return buffer.getvalue()


def _fill(chain: object, fields: Mapping[str, NDArray]) -> None:
    for name, value in fields.items():
        setattr(chain, name, value.copy() if value.ndim else value.item())


def _save_chains(entry: Entry[State], state: State, chains: Mapping[int, object]) -> None:
    """Save the chains beside `state`. Each rank must have consecutive ones. Collective."""
    comm, packed = entry.comm, [_as_bytes(chain) for chain in chains.values()]
    sizes = comm.allgather([len(chain) for chain in packed])
    starts = np.cumsum([0, *(size for of_rank in sizes for size in of_rank)])
    if starts[-1] > MOST_GATHERED and max(map(len, sizes)) < len(starts) - 1 and entry.session.every_rank_can_write():
        vectors, offset = {"chains": np.frombuffer(b"".join(packed), np.uint8)}, sum(map(sum, sizes[: comm.rank]))
        entry.save(state | {"chain_starts": starts}, vectors, offset)
        return
    every = [chain for of_rank in gathered(comm, list(chains.values())) for chain in of_rank]
    entry.save(state | {key: _stack_padded([vars(chain)[key] for chain in every]) for key in vars(every[0])})


def _restore_chains(entry: Entry[State], state: State, chains: Mapping[int, object]) -> bool:
    """Fill in this rank's chains, and return whether the checkpoint still has them. Collective."""
    if "chain_starts" not in state:
        for index, chain in chains.items():
            _fill(chain, {key: state[key][index] for key in vars(chain) if key in state})
        return True
    starts = state["chain_starts"][min(chains, default=0) :][: len(chains) + 1]
    vectors = entry.load_vectors(starts[0], starts[-1] - starts[0], np.uint8)
    if not vectors:
        log.info("The finished result was too large to keep its chains. New ones warm up, and add to its bins.")
        return False
    for chain, packed in zip(chains.values(), np.split(vectors["chains"], starts[1:-1] - starts[0]), strict=False):
        with np.load(io.BytesIO(packed.tobytes())) as fields:
            _fill(chain, fields)
    return True


@dataclass(frozen=True)
class _Saved:
    """A checkpoint entry has these fields beside the states of the chains."""

    mu: float
    done: int
    warmup_left: int
    cells: Array  # the blocks, as [group, block, measurement]; there may be one group for each chain
    generation: int  # how often the chains had to begin anew
    tentative: bool


def _join_neighbours(blocks: Array) -> None:
    blocks[: len(blocks) // 2] = blocks[::2] + blocks[1::2]
    blocks[len(blocks) // 2 :] = 0


class Chains(ABC, Generic[ChainState]):
    """This is the part of a `samplers.Sampler` that does not depend on how its Markov chains move."""

    def __init__(
        self, model: Hamiltonian, settings: QMCSettings, comm: Comm, stream: int, width: int, peaks: dict[str, int]
    ) -> None:
        """A measurement has `width` numbers. `peaks` has the lengths of the arrays whose largest entry is monitored.

        A block holds the tallies, the measurement, the sums of those arrays, and the sums of their squares.
        """
        self.model, self.settings, self.comm, self._stream = model, settings, comm, stream
        self._peaks, self._first_peak, self._staggered = peaks, TALLIES + width, staggered_index(model)
        self._block_width = self._first_peak + 2 * sum(peaks.values())
        self._count, self._generation = settings.chains or comm.size, 0
        self._groups = min(self._count, settings.bins)
        self.first_check = max(256, settings.bins, 64 * self._count)
        self.probe = self._count * max(
            round(PROBE_FRACTION * settings.warmup), math.ceil(_SHORTEST_PROBE / self._count), 2
        )
        first, last = (math.ceil(rank * self._count / comm.size) for rank in (comm.rank, comm.rank + 1))
        self._chains = {index: self._new_chain(index) for index in range(first, last)}
        self.restart(0.0)

    @abstractmethod
    def _new_chain(self, index: int) -> ChainState: ...

    @abstractmethod
    def _warm_up(self, index: int) -> None:
        """Take one step of a chain that tunes it and measures nothing."""

    @abstractmethod
    def _share_tuning(self) -> None:
        """Bring the tuning of all chains together by `_towards_median`, at the end of a warm-up. Collective.

        A chain's own tuning is noisy, and changes its time by a tenth or more. All others would wait for the slowest.
        """

    @abstractmethod
    def _measure(self, index: int, samples: int, block: Array) -> None:
        """Take that many steps of a chain, `_tally` them, and add their measurements to the block."""

    @abstractmethod
    def _unpack(self, sums: Array, weights: Array) -> dict[str, Array]:
        """Return the sums of each observable, from measurements [block, width]."""

    def _towards_median(self, own: list[Any], reach: float) -> list[Any]:
        """Move the values of this rank's chains to the median of all. Collective.

        A chain in another phase may need other values, so none moves by more than `reach`.
        """
        median = np.median([value for of_rank in gathered(self.comm, own) for value in of_rank], axis=0)
        return [np.clip(median, value - reach, value + reach) for value in own]

    def _tally(self, block: Array, sign: Array, acceptance: Array, monitored: Array, peaks: dict[str, Array]) -> None:
        """Add some samples to a block's tallies, with `monitored` as [value, sample] and `peaks` as [sample, entry]."""
        block[:TALLIES] += np.concatenate(
            [[len(sign), sign.sum(), acceptance.sum()], monitored @ sign, monitored**2 @ sign]
        )
        entries = np.concatenate([peaks[name] for name in self._peaks], axis=-1).reshape(len(sign), -1)
        block[self._first_peak :] += np.concatenate([sign @ entries, sign @ entries**2])

    def _generator(self, chain: int, counter: int) -> np.random.Generator:
        """Return the random numbers of one step of one chain, which are the same on any rank and thread."""
        later = [self._generation] if self._generation else []
        return np.random.default_rng([self.settings.seed or 0, self._stream, chain, counter, *later])

    def shift(self, mu: float, density: float = 0.0) -> None:
        self.mu = float(mu)

    def restart(self, mu: float, warmup: int | None = None, tentative: bool = False) -> None:
        """Empty the blocks, and warm up again. The chains go on from where they are."""
        self.shift(mu)
        self.done, self._is_tentative = 0, tentative
        self._warmup_left = self.settings.warmup if warmup is None else warmup
        self._block_count = 2 * math.ceil(self.settings.bins / self._count)
        self._blocks = {index: np.zeros((self._block_count, self._block_width)) for index in self._chains}

    @property
    def warmup_left(self) -> int:
        return self._warmup_left * self._count

    def _samples_of(self, index: int, done: int) -> int:
        """Count a chain's samples among the first `done`. Sample i is step i // chains of chain i % chains."""
        return len(range(index, done, self._count))

    def _block_length(self, samples: int) -> int:
        """Return the length of the blocks of a chain that has taken that many samples."""
        return 1 << (max(samples - 1, 0) // self._block_count).bit_length()

    def _run(self, index: int, first: int, last: int) -> None:
        """Take a chain's own samples first…last − 1."""
        blocks = self._blocks[index]
        while first < last:
            if (length := self._block_length(first + 1)) > self._block_length(first):
                _join_neighbours(blocks)
            samples = min(last - first, length - first % length)
            self._measure(index, samples, blocks[first // length])
            first += samples

    def advance(self, steps: int, target: int) -> None:
        own = list(self._chains)
        if self._warmup_left:
            steps = min(steps, self._warmup_left)
            threads.spread(lambda index: [self._warm_up(index) for _ in range(steps)], own)
            self._warmup_left -= steps
            if not self._warmup_left and self._count > 1:
                self._share_tuning()
            return
        span = self.done, min(self.done + steps * self._count, target)
        threads.spread(lambda index: self._run(index, *(self._samples_of(index, end) for end in span)), own)
        self.done = span[1]

    def _leader(self, group: int) -> int:
        """Return the first chain of a group. None of the others has more samples."""
        return -(-group * self._count // self._groups)

    def _blocks_of_groups(self) -> Array:
        """Return the blocks of all ranks as [group, block, measurement]. Collective."""
        every = np.zeros((self._groups, self._block_count, self._block_width))
        for index, blocks in self._blocks.items():
            group = index * self._groups // self._count
            leading = self._block_length(self._samples_of(self._leader(group), self.done))
            if self._block_length(self._samples_of(index, self.done)) < leading:
                _join_neighbours(blocks := blocks.copy())
            every[group] += blocks
        return total(self.comm, every)

    def save(self, entry: Entry[State], state: State) -> None:
        saved = _Saved(
            self.mu, self.done, self._warmup_left, self._blocks_of_groups(), self._generation, self._is_tentative
        )
        _save_chains(entry, state | vars(saved), self._chains)

    def restore(self, entry: Entry[State], state: State) -> None:
        saved = from_entries(_Saved, state)
        self.restart(saved.mu, int(saved.warmup_left), bool(saved.tentative))
        self.done, self._generation = int(saved.done), int(saved.generation)
        for group, blocks in enumerate(saved.cells):
            if (index := group if len(saved.cells) == self._count else self._leader(group)) in self._blocks:
                self._blocks[index][:] = padded_with_nan(blocks, self._block_width)
        if not _restore_chains(entry, state, self._chains):
            self._generation, self._warmup_left = self._generation + 1, self.settings.warmup
            self._chains = {index: self._new_chain(index) for index in self._chains}

    def bins(self) -> tuple[Bins, list[str]]:
        every = self._blocks_of_groups()
        chain, position = np.nonzero(every[:, :, 0])
        blocks = every[chain, position]
        count, sign, acceptance = blocks[:, :3].T
        monitored, squares = (dict(zip(_MONITORED, part, strict=True)) for part in np.split(blocks[:, 3:TALLIES].T, 2))
        ends = np.cumsum(list(self._peaks.values()))[:-1]
        for named, part in zip((monitored, squares), np.split(blocks[:, self._first_peak :], 2, axis=1), strict=True):
            if not np.isnan(part).any():  # they are NaN if the checkpoint lacked them
                named |= zip(self._peaks, np.split(part, ends, axis=1), strict=True)
        sums = self._unpack(blocks[:, TALLIES : self._first_peak], sign)
        fine = Bins(sign, count, count, count, sums, acceptance=acceptance, watched=monitored, squares=squares)
        return regrouped(fine, self.settings.bins), diagnostics.chain_warnings(fine, chain, position, self.settings)
