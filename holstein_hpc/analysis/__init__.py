"""From a result to what an experiment measures, as xarray and pandas objects.

A `result` is a `Result`, the name of its file, or what a solver has returned. If it holds the spectra of several
solvers, name one with `solver="ed"`, `"qmc"`, `"polaron"`, `"mps"` or `"theory"`.
"""

from ..formats.cuts import read_cut
from .arrays import compare, constant_energy, cut, dispersion, momentum_fits, photoemission, self_energy, spectrum
from .exact import against_monte_carlo
from .imaginary import matsubara
from .local import density_of_states, local_response
from .rows import table
from .sidebands import replicas
from .superconductivity import eliashberg

__all__ = [
    "against_monte_carlo",
    "compare",
    "constant_energy",
    "cut",
    "density_of_states",
    "dispersion",
    "eliashberg",
    "local_response",
    "matsubara",
    "momentum_fits",
    "photoemission",
    "read_cut",
    "replicas",
    "self_energy",
    "spectrum",
    "table",
]
