"""How the states of Markov chains go into a checkpoint. A chain is a dataclass of numbers and arrays.

While they are small, rank 0 writes them all, and the finished result keeps them. Else each rank writes its own, so
that neither a rank's memory nor its share of the writing grows with the ranks.
"""

import io
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...runtime.parallel import gathered
from ...runtime.session import Session, State

log = logging.getLogger(__name__)

MOST_GATHERED = 2**24  # bytes of all chains


def _stacked(arrays: list[Any]) -> Any:
    """Padded with zeros to one shape."""
    if not np.ndim(arrays[0]):
        return np.array(arrays)
    shape = np.max([np.shape(array) for array in arrays], axis=0)
    return np.array([np.pad(array, [(0, lack) for lack in shape - array.shape]) for array in arrays])


def _packed(chain: Any) -> bytes:
    np.savez(buffer := io.BytesIO(), **vars(chain))
    return buffer.getvalue()


def _fill(chain: Any, fields: Mapping[str, Any]) -> None:
    for name, value in fields.items():
        setattr(chain, name, value.copy() if value.ndim else value.item())


def save(session: Session, name: str, state: State, chains: dict[int, Any]) -> None:
    """Each rank has consecutive chains. Collective."""
    comm, packed = session.comm, [_packed(chain) for chain in chains.values()]
    sizes = comm.allgather([len(one) for one in packed])
    starts = np.cumsum([0, *(size for of_rank in sizes for size in of_rank)])
    if starts[-1] > MOST_GATHERED and max(map(len, sizes)) < len(starts) - 1 and session.every_rank_can_write():
        vectors, offset = {"chains": np.frombuffer(b"".join(packed), np.uint8)}, sum(map(sum, sizes[: comm.rank]))
        session.save(name, state | {"chain_starts": starts}, comm, vectors, offset)
        return
    every = [chain for share in gathered(comm, list(chains.values())) for chain in share]
    session.save(name, state | {key: _stacked([vars(one)[key] for one in every]) for key in vars(every[0])}, comm)


def restore(session: Session, name: str, state: State, chains: dict[int, Any]) -> bool:
    """Fill in this rank's chains. Returns whether the checkpoint still has them. Collective."""
    if "chain_starts" not in state:
        for index, chain in chains.items():
            _fill(chain, {key: state[key][index] for key in vars(chain) if key in state})
        return True
    starts = state["chain_starts"][min(chains, default=0) :][: len(chains) + 1]
    vectors = session.load_vectors(name, session.comm, starts[0], starts[-1] - starts[0], np.uint8)
    if not vectors:
        log.info("The finished result was too large to keep its chains. New ones warm up, and add to its bins.")
        return False
    for chain, packed in zip(chains.values(), np.split(vectors["chains"], starts[1:-1] - starts[0]), strict=False):
        with np.load(io.BytesIO(packed.tobytes())) as fields:
            _fill(chain, fields)
    return True
