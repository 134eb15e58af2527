"""Which engine a job gets."""

from importlib.util import find_spec

from ...runtime.errors import InputError
from ...runtime.parallel import Comm
from .engines import Engine, SciPyEngine


def engine_name(requested: str) -> str:
    installed = bool(find_spec("petsc4py") and find_spec("slepc4py"))
    if requested == "petsc" and not installed:
        raise InputError('ed.engine = "petsc": petsc4py or slepc4py is missing. Run make setup, or use "scipy".')
    return requested if requested != "auto" else "petsc" if installed else "scipy"


def start_engine(requested: str, comm: Comm) -> Engine:
    """Collective."""
    if engine_name(requested) == "scipy":
        return SciPyEngine()
    from .petsc import PetscEngine

    return PetscEngine(comm)
