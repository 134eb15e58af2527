"""Which way a job's conductivity is calculated, and how long that takes."""

from ...model import Hamiltonian
from ..meshes import has_scalar_self_energy
from ..settings import TheorySettings

_FROZEN = 100  # ω0/T of the slowest phonon, from which on one carrier's bubble is that of T = 0
_COLD, _MORE_SAMPLES = 5, 2.0  # ω0/T from which on the lifetime often needs more samples; and their usual cost
_WITH_COLLISIONS, _WITHOUT = 0.65, 0.18  # seconds of the simplest model; T = 0 has no collision integral


def beta_of_bubble(model: Hamiltonian, settings: TheorySettings) -> float | None:
    is_frozen = not settings.has_fermi_sea and (settings.beta or 0) * model.lowest_frequency > _FROZEN
    return None if is_frozen else settings.beta


def takes_bubble(model: Hamiltonian, settings: TheorySettings) -> bool:
    """Tell whether the bubble needs no vertex corrections, which takes a Σ that depends on ω alone.

    The cumulant has none: weighted with e^{−βω}, its satellites grow without bound as the temperature falls.
    """
    if settings.method == "cumulant" or not (
        model.is_coupled and model.half_bandwidth and has_scalar_self_energy(model)
    ):
        return False
    return settings.has_fermi_sea or model.orbitals == 1 or beta_of_bubble(model, settings) is not None


def transport_seconds(model: Hamiltonian, settings: TheorySettings) -> float:
    if not settings.conductivity:
        return 0.0
    if takes_bubble(model, settings):
        iterates_long = settings.method != "migdal" and (settings.has_fermi_sea or beta_of_bubble(model, settings))
        return (4.2 if iterates_long else 0.8) + model.orbitals**2 - 1
    costs = [
        1 + branch.disperses + 0.3 * (branch.is_long_range + branch.on_bonds)
        for branch in model.oscillators
        if branch.g
    ]
    is_cold = (settings.beta or 0) * model.highest_frequency > _COLD
    each = _WITH_COLLISIONS * (_MORE_SAMPLES if is_cold else 1) if settings.beta else _WITHOUT
    return 0.8 + each * model.dimensions**1.3 * model.orbitals * sum(costs)
