"""The warnings of hybrid Monte Carlo. At strong coupling G(τ) comes from rare paths that change their well."""

from ...model import Holstein
from ..diagnostics import HEAVY_TAILS, dominated_by_few
from ..result import QMCResult
from ..settings import QMCSettings

_FEWEST_ACCEPTED = 0.3


def hybrid_doubts(model: Holstein, settings: QMCSettings, result: QMCResult) -> list[str]:
    doubts, dominated = [], dominated_by_few(result.bins)
    if dominated & {"green", "local_green"}:
        doubts.append(
            f"{HEAVY_TAILS} near β/2, so its error bars and the spectra near μ are unreliable. "
            'Use sampler = "lang-firsov".'
        )
    if others := sorted(dominated - {"green", "local_green"}):
        doubts.append(
            f"A few trajectories dominate {', '.join(others)}, whose error bars are unreliable. Raise qmc.samples."
        )
    if result.acceptance is not None and result.acceptance < _FEWEST_ACCEPTED:
        doubts.append(f"Only {result.acceptance:.0%} of the trajectories were accepted. Raise qmc.warmup.")
    return doubts
