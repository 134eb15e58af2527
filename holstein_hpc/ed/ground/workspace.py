"""What the stages of one ED calculation share, and how a state moves from one group of ranks to others."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from ...linalg.vectors import Vector
from ...model import Hamiltonian
from ...runtime.errors import InputError
from ...runtime.parallel import Alone, on_root
from ...runtime.records import Array
from ...runtime.session import PartSession, Session
from ...runtime.tasks import Entry
from ..basis.accuracy import may_be_degenerate_within
from ..basis.counting import Filling
from ..basis.exchange import Exchange
from ..basis.phonons import PhononBasis
from ..basis.rowwise import clear_columns
from ..basis.sector import PhononSpace, Sector
from ..basis.terms import hopping_rows
from ..product import any_width
from ..product.engines import Engine
from ..product.operators import Assembled, MatrixFree, Operator
from ..resources import Planner
from ..settings import EDSettings


def _entry_name(basis: PhononBasis, *labels: object) -> str:
    """Return a name in the checkpoint. Each cutoff, with its weights, has entries of its own."""
    weights = f"w{zlib.crc32(repr(basis.weights).encode()):08x}" if basis.weights else ""
    return "_".join(map(str, ("ed", f"{basis.limit}{weights}", *labels)))


class _RowOrder(TypedDict, total=False):
    checksum: int
    plain_order: bool


def _in_stored_order(planner: Planner, session: Session) -> Planner:
    """Return a planner whose rows are in the order of the vectors in the checkpoint. Collective."""
    basis = planner.basis
    checksum = zlib.crc32(basis.runs.order.astype("<i8").tobytes())
    entry = Entry(session, _entry_name(basis, "order"), _RowOrder, session.comm)
    saved = entry.load_or_compute(lambda: {"checksum": checksum})
    if "plain_order" in saved:
        return Planner(planner.model, planner.settings, basis.limit, planner.ranks, planner.memory, plain_order=True)
    if saved["checksum"] != checksum:
        raise InputError("The checkpoint holds its vectors in an unknown order. Start again with --overwrite.")
    return planner


@dataclass(frozen=True)
class Piece:
    """A rank holds the rows start…stop − 1 of a state."""

    start: int
    stop: int
    values: Vector


@dataclass(frozen=True)
class Workspace:
    """A workspace is one model at one phonon cutoff, with the ranks and the engine that solve it."""

    model: Hamiltonian
    settings: EDSettings
    session: Session
    engine: Engine
    planner: Planner
    neighbour_energies: dict[Filling, Array] = field(default_factory=dict)  # as far as they are known
    highest_energies: dict[Filling, float] = field(default_factory=dict)  # of the same fillings
    above: "Workspace | None" = None  # the higher cutoff whose error this one serves to tell

    @classmethod
    def start(cls, planner: Planner, session: Session, engine: Engine) -> "Workspace":
        """Make the workspace, and refuse vectors that the engine cannot index. Collective."""
        settings, planner = planner.settings, _in_stored_order(planner, session)
        largest = max(planner.fillings, key=planner.reals)
        entries = planner.matrix_entries(largest) if settings.operator == "assembled" else 0
        group_size = session.comm.size // planner.for_eigenstates(planner.sectors).groups
        engine.check_size(planner.reals(largest), entries / group_size)
        return cls(planner.model, settings, session, engine, planner)

    def below(self, limit: int, settings: EDSettings) -> "Workspace":
        """Return the workspace of a lower cutoff, into which the vectors of this one can be cut down."""
        planner = Planner(self.model, settings, limit, self.planner.ranks, self.planner.memory, within=self.basis)
        session = PartSession(self.session, self.session.comm, self.entry_name("below_"))
        return Workspace(self.model, settings, session, self.engine, planner, above=self)

    def label(self, stage: str) -> str:
        """Return the line of the log that announces a stage at this cutoff."""
        return f"{self.basis}{f', for the error at {self.above.basis}' if self.above else ''}: {stage}"

    @property
    def basis(self) -> PhononBasis:
        return self.planner.basis

    @property
    def filling(self) -> Filling:
        return self.planner.filling

    @property
    def needs_states(self) -> bool:
        """Whether a ground state serves any further once it is measured: for spectra, or to find degenerate ones."""
        return bool(self.settings.moments) or may_be_degenerate_within(self.model, self.filling)

    def entry_name(self, *labels: object) -> str:
        return _entry_name(self.basis, *labels)

    @contextmanager
    def operator(self, sector: Sector, dtype: Any = np.float64, exact: bool = False) -> Iterator[Operator]:
        """Yield H on a sector. It is collective over the sector's ranks."""
        assembled = self.settings.operator == "assembled"
        operator: Operator = Assembled(sector, self.engine) if assembled else MatrixFree(sector, dtype, exact=exact)
        yield operator
        operator.free()  # collective, so not after an exception

    def compile_kernels(self) -> None:
        """Fill the compile cache on rank 0, for the other ranks to load. Collective."""

        def exercise() -> None:
            space = PhononSpace(PhononBasis(self.basis.modes, int(self.model.modulates_hopping), 0), Alone())
            sector = Sector(self.model, self.filling, 0, space)
            x, no_columns = np.zeros(sector.size), np.zeros(self.model.supercell.cells + 1, np.int64)
            clear_columns(space.labels.momentum, no_columns, no_columns[:0], sector.rows_of(x))
            sector.within_rows(hopping_rows(sector), x)
            for filling in self.planner.fillings:
                sector = Sector(self.model, filling, 0, space)
                if self.settings.operator == "matrix-free":
                    x, y = np.zeros((2, sector.size), self.planner.precision.recursions)
                    is_large = not any_width.suits(self.basis.rows, self.planner.reals(filling))
                    MatrixFree(sector, x.dtype, specialised=is_large).step(x, y, 1, 0, 0)

        if self.session.comm.size > 1:
            on_root(self.session.comm, exercise)

    def fetch(self, held: Piece | None, sector: Sector | None, width: int) -> Vector | None:
        """Return this rank's rows in `sector` of a state whose pieces some ranks hold. It is collective over all.

        Ranks that want nothing pass no sector. The result is None if nobody holds the state.
        """
        comm = self.session.comm
        spans = comm.allgather(held and (held.start, held.stop))
        dtype = next(filter(None, comm.allgather(held and held.values.dtype.name)), None)
        if not any(spans):
            return None
        starts, stops = np.array([span or (0, 0) for span in spans]).T
        first, last = (sector.local.start, sector.local.stop) if sector else (0, 0)
        in_place = sector is not None and spans[comm.rank] == (first, last)
        begin, end = np.maximum(starts, first), np.minimum(stops, last)
        owners = np.flatnonzero((begin < end) & (not in_place))
        values = held.values if held else np.empty(0, dtype)
        rows = values if in_place else np.empty((last - first) * width, dtype)
        runs = (begin - starts)[owners], (end - begin)[owners], begin[owners] - first
        Exchange(comm, width, owners, *runs, dtype).once(values, np.empty(0) if in_place else rows)
        return rows if sector else None
