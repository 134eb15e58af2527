from .arrays import compare, dispersion, photoemission, self_energy, spectrum
from .cuts import constant_energy, cut, momentum_fits
from .imaginary import matsubara
from .measured import read_cut
from .rows import table

__all__ = [
    "compare",
    "constant_energy",
    "cut",
    "dispersion",
    "matsubara",
    "momentum_fits",
    "photoemission",
    "read_cut",
    "self_energy",
    "spectrum",
    "table",
]
