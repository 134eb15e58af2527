"""The Hamiltonian: its lattice, its phonons, and what follows from them alone."""

from .hamiltonian import Hamiltonian
from .holstein import Holstein

__all__ = ["Hamiltonian", "Holstein"]
