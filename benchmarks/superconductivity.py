"""T_c and the gap from Eliashberg's equations."""

import numpy as np

from holstein_hpc import analysis

from .timing import Rows, in_turns


def niobium() -> Rows:
    """Seconds for T_c and the gap, on an α²F of two peaks that has niobium's λ and ω_log. The target is 1 s."""
    omega = np.linspace(0, 8, 2000)  # THz
    peaks = 0.03 + np.exp(-(((omega - 3.492) / 0.9) ** 2)) + 0.25 * np.exp(-(((omega - 6.1) / 0.35) ** 2))
    alpha2f = 0.873 * peaks * np.tanh((omega / 1.3) ** 2) / (1 + np.exp((omega - 6.7) / 0.08))
    found = analysis.eliashberg((omega, alpha2f), 0.15, unit="THz")
    seconds = in_turns({"seconds": lambda: analysis.eliashberg((omega, alpha2f), 0.15, unit="THz")}, 3)
    names = ("eliashberg_lambda", "omega_log_kelvin", "critical_temperature_kelvin", "gap_mev")
    error = (found.critical_temperature_error / found.critical_temperature).item()
    return [seconds | {name: found[name].item() for name in names} | {"relative error of T_c": error}]
