"""A result in the form of DMFT at a density, with a local Σ that is known in closed form, on any grid."""

from dataclasses import replace
from functools import cache

import numpy as np

from holstein_hpc import Holstein, theory
from holstein_hpc.observables import LocalResponse
from holstein_hpc.workflow.loading import as_result

ETA, STATIC, MU = 0.01, -0.4, -1.0
WEIGHT, CENTRE, SPREAD = 0.5, 1.5, 0.25  # of two Gaussian bumps in −Im Σ/π
_STEPS = np.concatenate([np.geomspace(1e-4, 4e-3, 150), np.full(170, 4e-3), np.full(50, 0.025), np.full(450, 4e-3)])
_POSITIVE = np.cumsum(np.r_[np.convolve(_STEPS, np.ones(9) / 9, "valid"), np.geomspace(4e-3, 0.3, 60)])
UNEVEN = np.r_[-_POSITIVE[::-1], 0, _POSITIVE]  # fine wherever the peaks of the chain are narrow


def dynamic(z, centre=CENTRE, weight=WEIGHT):
    from scipy.special import wofz

    bumps = sum(wofz((z - side * centre) / (np.sqrt(2) * SPREAD)) for side in (-1, 1))
    return -1j * weight * np.sqrt(np.pi / 2) / SPREAD * bumps


def green(z, band, broadening=0.0):
    return 1 / (z + 1j * broadening + MU - STATIC - np.asarray(band)[..., None] - dynamic(z))


@cache
def _frame(lattice):
    return as_result(
        theory.solve(Holstein(omega0=1.0, g=0.0, lattice=lattice), mu=MU, beta=20.0, broadening=0.5, tolerance=0.1)
    )


def local_result(omega=UNEVEN, lattice="chain", sigma=dynamic, mu=MU, softened=0.8):
    whole = _frame(lattice)
    part, values = whole.theory, sigma(omega + 0j)
    unit = np.eye(part.bare_bands.shape[1])[None]
    in_space = replace(
        part.in_space,
        cells=0 * part.in_space.cells[:1],
        omega=omega,
        dynamic=unit[..., None] * values,
        static=STATIC * unit + 0j,
        mu=mu,
        broadening=ETA,
        margin=0,
        stride=1,
    )
    a = -(1 / (omega + 1j * ETA + mu - STATIC - part.bare_bands[..., None] - values)).imag.mean(axis=1) / np.pi
    zeta, x = omega + 1e-12j + mu - STATIC - values, np.linspace(-8, 8, 161)
    frequencies = omega[omega >= 0]
    changes = {
        "method": "dmft",
        "omega": omega,
        "mu": mu,
        "hartree": STATIC,
        "broadening": ETA,
        "in_space": in_space,
        "a": a,
        "self_energy": np.tile(values, (len(a), 1)),
        "static_self_energy": np.full(len(a), STATIC),
        "dos": -(1 / (np.sqrt(zeta - 2) * np.sqrt(zeta + 2))).imag / np.pi,  # that of the chain
        "resolution": np.maximum(0.05 * np.abs(omega), 0.01),
        "alpha2f": None,
        "response": LocalResponse(
            omega=frequencies,
            phonon=np.exp(-(((frequencies - softened) / 0.1) ** 2)),
            displacement=x,
            displacement_distribution=np.exp(-((x - 1) ** 2) * softened / 2) * np.sqrt(softened / (2 * np.pi)),
        ),
    }
    return replace(whole, theory=replace(part, **changes))
