"""The absorption of one carrier at T = 0, as the limit of Kubo's bubble for one band.

The polaron at the bottom of its band has the weight Z, and gives the Drude δ. The rest of its weight is where the bare
electron has left some phonons behind: at the energies ν_n below E₀, with the distribution c_n ρ(ε)/(ζ_n − ε)². So

    σ(ω) = (π/ω) Σ_n c_n ∫dε Φ(ε) A(ε, ν_n + ω)/(ζ_n − ε)².

For DMFT see Fratini, de Pasquale and Ciuchi, Phys. Rev. B 63, 153101 (2001).
"""

from collections import defaultdict

import numpy as np

from ...greens.piecewise import Piecewise
from ...observables import Conductivity
from ...runtime.records import Array
from .. import impurity
from .assembly import assembled
from .real_axis import SelfEnergy

_NEGLIGIBLE = 1e-8  # weight of a sideband, over Z


def _ground_energy(sigma: SelfEnergy) -> float:
    zeta, bottom = sigma.zeta(sigma.nu).real, sigma.theory.bands.edges[0]
    above = int(np.argmax(zeta > bottom))
    return float(np.interp(bottom, zeta[above - 1 : above + 1], sigma.nu[above - 1 : above + 1]))


def _impurity_sidebands(sigma: SelfEnergy, ground: float) -> tuple[Array, Array]:
    """Return ν_n and c_n/Z. The impurity has n phonons with the weight c_n G_loc(ν_n)²."""
    (branch,) = sigma.theory.branches
    gamma, n = (branch.g * branch.omega0) ** 2, np.arange(1, impurity.depth(branch.g, 0) + 1)
    nu = ground - n * branch.omega0
    denominators = sigma.inverse_weiss(nu).real
    for index in n[-2::-1] - 1:
        denominators[index] -= n[index + 1] * gamma / denominators[index + 1]
    return nu, np.cumprod(n * gamma / denominators**2) / sigma.theory.bands.green(sigma.zeta(nu)).real ** 2


def _born_sidebands(sigma: SelfEnergy, ground: float) -> tuple[Array, Array]:
    """Return ν_n and c_n/Z. Each is (gω0)² times the weight that lies ω0 higher; Migdal's Σ has only the first."""
    energies, weights = sigma.theory.bands.dos.quadrature()
    sources, found = {0.0: 1.0}, defaultdict[float, float](float)
    while sources:
        emitted = defaultdict[float, float](float)
        for depth, weight in sources.items():
            for branch in sigma.theory.branches:
                emitted[round(depth + branch.omega0, 12)] += weight * (branch.g * branch.omega0) ** 2
        for depth, weight in emitted.items():
            found[depth] += weight
        zetas = sigma.zeta(ground - np.array(list(emitted))).real
        shares = np.array(list(emitted.values())) * ((zetas[:, None] - energies) ** -2 @ weights)
        is_kept = (shares > _NEGLIGIBLE) & (sigma.theory.method != "migdal")
        sources = {depth: share for depth, share, kept in zip(emitted, shares, is_kept, strict=True) if kept}
    return ground - np.array(list(found)), np.array(list(found.values()))


def absorption(sigma: SelfEnergy) -> Conductivity:
    bands, ground = sigma.theory.bands, _ground_energy(sigma)
    nu, shares = (_impurity_sidebands if sigma.theory.method == "dmft" else _born_sidebands)(sigma, ground)
    zetas = sigma.zeta(nu).real[:, None]

    def moment(density: Piecewise, power: int) -> Array:
        energies, weights = density.quadrature()
        return (zetas - energies) ** -power @ weights

    weight = 1 / (1 + float(shares @ moment(bands.dos, 2)))
    inverse_mass = float(bands.stresses.flat[bands.boxes.bands.argmin()])
    first, second = moment(bands.transport, 1)[:, None], moment(bands.transport, 2)[:, None]

    def regular(omega: Array) -> Array:
        zeta = sigma.zeta(nu[:, None] + omega)
        is_final = nu[:, None] + omega > ground
        apart = np.where(is_final, zeta - zetas, 1.0)
        # ∫dε Φ/((ζ_n − ε)² (ζ − ε)), by partial fractions
        integrals = (bands.transport.hilbert(zeta) - first + second * apart) / apart**2
        return weight * shares @ np.maximum(-integrals.imag * is_final, 0) / np.where(omega > 0, omega, np.inf)

    return assembled(
        sigma.theory.model,
        regular,
        highest=sigma.nu[-1] - ground,
        sum_rule=np.pi / 2 * weight * (inverse_mass + bands.stress(lambda density: float(shares @ moment(density, 2)))),
        drude_weight=np.pi * weight * inverse_mass,
        dc_error=None,
        is_fermi_sea=False,
    )
