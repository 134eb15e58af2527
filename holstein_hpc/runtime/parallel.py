"""Communicators, shared failure and sharing out work. Everything also runs with no MPI library."""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Comm = Any  # an mpi4py communicator, or Alone
T = TypeVar("T")

# An inner launcher's variable comes before SLURM's, which then counts the launcher's own daemons.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_PROCESS_MANAGER_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PMI_FD", "I_MPI_PMI_LIBRARY")
LARGEST_MESSAGE = 2**30  # bytes: MPI counts with 32 bits, and some transports fail beyond 2 GiB


class Alone:
    """The part of a communicator that one process needs."""

    rank = 0
    size = 1

    def bcast(self, value: T, root: int = 0) -> T:
        return value

    def allgather(self, value: T) -> list[T]:
        return [value]

    def alltoall(self, values: list[T]) -> list[T]:
        return values

    def Barrier(self) -> None:
        """Nobody to wait for."""


def world() -> Comm:
    """All the processes that were launched together. MPI starts only if there are several."""
    variable = next((name for name in _SIZE_VARIABLES if name in os.environ), None)
    launched = int(os.environ[variable]) if variable else 1
    unknown_launcher = variable is None and any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK"))
    if launched == 1 and not unknown_launcher and "mpi4py.MPI" not in sys.modules:
        return Alone()
    unconnected = variable == "SLURM_STEP_NUM_TASKS" and not os.environ.keys() & _PROCESS_MANAGER_VARIABLES
    if unconnected and "mpi4py.MPI" not in sys.modules:  # starting MPI would abort
        raise InputError(
            f"srun started {launched} tasks with no means to connect them. Give it --mpi=pmix or --mpi=pmi2 "
            "(see srun --mpi=list), or use mpirun."
        )
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Started by an MPI launcher, but mpi4py finds no MPI library ({str(error).splitlines()[0]}). "
            "Load the site's MPI module, or run without the launcher."
        ) from error
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        library = MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 ")
        raise InputError(
            f"The launcher started {launched} processes ({variable}), but each thinks it is rank 0: it does not "
            f"match the MPI library ({library}). Use that library's mpirun, or srun with --mpi=pmix or pmi2."
        )
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else Alone()


@contextmanager
def hidden_from_srun() -> Iterator[None]:
    """For starting MPI in a lone task: under an srun that offers no PMI of its kind, Open MPI would abort."""
    lone = os.environ.get("SLURM_STEP_NUM_TASKS") == "1" and not os.environ.keys() & _SIZE_VARIABLES[:2]
    names = [name for name in os.environ if lone and name.startswith(("SLURM_", "PMI_", "PMIX_"))]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def may_call_mpi() -> bool:
    """Whether the calling thread may, while no other does. A library need not grant that to any but the main one."""
    mpi = sys.modules.get("mpi4py.MPI")
    return (
        not mpi or threading.current_thread() is threading.main_thread() or mpi.Query_thread() >= mpi.THREAD_SERIALIZED
    )


def broadcast(comm: Comm, value: T, root: int = 0) -> T:
    """Like `comm.bcast`, for a value of any size. Collective."""
    if comm.size == 1:
        return value
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if comm.rank == root else b""
    starts = range(0, comm.bcast(len(data), root), LARGEST_MESSAGE)
    pieces = [comm.bcast(data[start : start + LARGEST_MESSAGE], root) for start in starts]
    return value if comm.rank == root else pickle.loads(b"".join(pieces))


def gathered(comm: Comm, value: T) -> list[T]:
    """Like `comm.allgather`, for values of any size. Collective."""
    if comm.size > 1 and sum(comm.allgather(len(pickle.dumps(value, pickle.HIGHEST_PROTOCOL)))) > LARGEST_MESSAGE:
        return [broadcast(comm, value, root) for root in range(comm.size)]
    return list(comm.allgather(value))


def total(comm: Comm, values: ArrayLike) -> NDArray[Any]:
    """The elementwise sum over the ranks. Collective."""
    local = np.array(values, order="C")
    if comm.size == 1:
        return local
    summed, slab = np.empty_like(local), LARGEST_MESSAGE // local.itemsize
    for start in range(0, local.size, slab):
        comm.Allreduce(local.reshape(-1)[start : start + slab], summed.reshape(-1)[start : start + slab])
    return summed


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its exception. Collective."""
    outcome: Any = None
    failure = None
    if comm.rank == 0:
        try:
            outcome = action()
        except Exception as error:
            failure = error
    outcome, shared_failure = broadcast(comm, (outcome, failure))
    if shared_failure is not None:
        raise failure or shared_failure
    return outcome  # type: ignore[no-any-return]


def on_every_rank(comm: Comm, action: Callable[[], T]) -> list[T]:
    """The results of `action` on all ranks. Bad input or a failed write on one is raised on all. Collective."""
    outcome: T | Exception
    try:
        outcome = action()
    except (InputError, OSError) as error:
        outcome = error
    outcomes = comm.allgather(outcome)
    for failure in outcomes:
        if isinstance(failure, Exception):
            raise failure
    return list(outcomes)


def group_of_rank(ranks: int, groups: int) -> NDArray[np.int64]:
    """Consecutive ranks form a group, and the sizes differ by at most one."""
    return np.arange(ranks) * groups // ranks


@contextmanager
def split(comm: Comm, groups: int) -> Iterator[tuple[int, Comm]]:
    """This rank's group and its communicator. Collective."""
    index = int(group_of_rank(comm.size, groups)[comm.rank])
    if groups == comm.size:
        yield index, Alone()
        return
    group = comm.Split(index, comm.rank)
    yield index, group
    group.Free()  # collective, so not after an exception


def share_out(costs: Sequence[float], groups: int) -> list[int]:
    """The group of each task: the costliest task goes first, to whichever group has least to do."""
    loads = [0.0] * groups
    owners = [0] * len(costs)
    for task in sorted(range(len(costs)), key=lambda task: -costs[task]):
        owners[task] = loads.index(min(loads))
        loads[owners[task]] += costs[task]
    return owners


def shared_map(comm: Comm, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """[function(item) for item in items], with the items dealt out to the ranks. Collective."""
    shares = gathered(comm, [function(item) for item in items[comm.rank :: comm.size]])
    return [shares[index % comm.size][index // comm.size] for index in range(len(items))]


def launcher_rank() -> int:
    """This process's number among those that were launched together, without starting MPI."""
    names = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
    return next((int(os.environ[name]) for name in names if name in os.environ), 0)
