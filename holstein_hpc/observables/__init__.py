"""What solvers return, with errors and units. Pictures, tables and the analysis know a result only by these types."""

from .conductivity import Conductivity
from .imaginary_time import Fit, GreenSamples, ImaginaryTimeGreen
from .response import LocalResponse, Response
from .solver_result import FAILS, UNTRUSTED, Legend, SolverResult
from .spectral_function import DensityOfStates, EliashbergFunction, Origin, SpectralFunction
from .static import Band, PairDistribution, PhononDistribution, Profile, SectorEnergies

__all__ = [
    "FAILS",
    "UNTRUSTED",
    "Band",
    "Conductivity",
    "DensityOfStates",
    "EliashbergFunction",
    "Fit",
    "GreenSamples",
    "ImaginaryTimeGreen",
    "Legend",
    "LocalResponse",
    "Origin",
    "PairDistribution",
    "PhononDistribution",
    "Profile",
    "Response",
    "SectorEnergies",
    "SolverResult",
    "SpectralFunction",
]
