"""The energy scales, the mean field and the sum rules that follow from the Hamiltonian alone.

"The paper" is Hohenadler et al., Phys. Rev. B 71, 245111 (2005), and "the plain model" is its Eq. (1). The coupling of
the phonon mode ν at the wavevector q is g_qν, which has the dimension of an energy. It is gω0 in the plain model.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.records import Array
from .band_bottom import BandBottom, band_bottom
from .cell import Cell, Indices
from .interaction import Interaction
from .long_range import LongRange
from .phonons import Oscillators, bose_function, zone_samples
from .supercell import Supercell


class EnergyScales:
    """The quantities that solvers derive from the terms of H. `Hamiltonian` inherits them and has the fields."""

    unit_cell: Cell
    supercell: Supercell
    spinful: bool
    interaction: Interaction
    oscillators: tuple[Oscillators, ...]
    hopping: float
    uncut: Any  # the Hamiltonian from which open_ends.py has made this one, or None

    @property
    def bulk(self) -> Self:
        """The Hamiltonian on the lattice's own unit cell, which differs from this one only with open ends."""
        return self.uncut or self

    @property
    def orbital_kinds(self) -> Indices:
        """For each orbital, the orbital of the `bulk` of which it is a copy."""
        return np.arange(self.orbitals) % self.bulk.orbitals

    @property
    def dimensions(self) -> int:
        return self.unit_cell.dimensions

    @property
    def hubbard_u(self) -> float:
        return self.interaction.hubbard_u

    @property
    def spins(self) -> int:
        return 2 if self.spinful else 1

    @property
    def orbitals(self) -> int:
        return self.unit_cell.size

    @property
    def volume(self) -> int:
        """The number V of sites, where each orbital counts as one."""
        return self.supercell.sites

    @property
    def is_coupled(self) -> bool:
        return any(branch.g for branch in self.oscillators)

    @cached_property
    def modulates_hopping(self) -> bool:
        return any(branch.on_bonds for branch in self.oscillators)

    @property
    def has_local_phonons(self) -> bool:
        return all(branch.is_local for branch in self.oscillators)

    @cached_property
    def is_chain(self) -> bool:
        """Whether electrons hop only to the next site of a line, so that they cannot pass each other."""
        return self.orbitals == 1 and [bond.cell for bond in self.unit_cell.bonds] in ([(1,)], [(-1,)])

    @property
    def has_nodeless_polaron(self) -> bool:
        """Whether no off-diagonal element of one electron's H is positive.

        By the Perron–Frobenius theorem the ground state then has no node, so the polaron's band is lowest at k = 0.
        """
        amplitudes = [bond.hopping for bond in self.unit_cell.bonds]
        for branch in self.oscillators:
            if branch.g and branch.is_long_range:  # cut off at the zone's surface, it changes sign with the distance
                return False
            if branch.g:
                amplitudes += [link.hopping for link in branch.links]
                amplitudes += [vertex.strength for vertex in branch.vertices]
        return self.unit_cell.is_real and min(amplitudes) >= 0

    @cached_property
    def half_bandwidth(self) -> float:
        """Gershgorin's bound max_a (|ε_a| + Σ_j |t_aj|) on |ε_k|. It is zt if all bonds are alike.

        That is half the bandwidth only on a bipartite lattice: the triangular band reaches from −6t to 3t.
        """
        reach = np.abs(self.bulk.unit_cell.energies)
        for bond in self.bulk.unit_cell.bonds:
            np.add.at(reach, [bond.start, bond.end], abs(bond.hopping))
        return float(reach.max())

    @cached_property
    def band_edges(self) -> tuple[float, float]:
        """The lowest and the highest bare energy of the infinite lattice."""
        bands = self.bulk.unit_cell.bands(zone_samples(self.bulk.unit_cell))
        return float(bands.min()), float(bands.max())

    @property
    def band_bottom(self) -> BandBottom:
        """The minimum of the lowest bare band of the infinite lattice, with its mass."""
        return band_bottom(self.bulk.unit_cell)

    @property
    def energy_scale(self) -> float:
        """The unit of every built-in threshold of energy, which is t, or ω0 in the atomic limit."""
        return self.hopping or self.oscillators[0].omega0

    @cached_property
    def frequency_range(self) -> tuple[float, float]:
        """The lowest and the highest phonon frequency. Acoustic phonons begin at the supercell's slowest mode."""
        frequencies = [branch.frequencies(branch.samples).ravel() for branch in self.bulk.oscillators]
        highest = float(np.concatenate(frequencies).max())
        for index, branch in enumerate(self.oscillators):
            if branch.springs and self.supercell:
                frequencies[index] = branch.frequencies(self.supercell.wavevectors).ravel()
        lowest = np.concatenate(frequencies)
        return float(lowest[lowest > 0].min(initial=highest)), highest

    @property
    def lowest_frequency(self) -> float:
        return self.frequency_range[0]

    @property
    def highest_frequency(self) -> float:
        return self.frequency_range[1]

    def _mode_sum(self, weight: Callable[[Array], Array], on_bonds: bool) -> float:
        return sum(branch.mode_sum(weight, on_bonds, self.bulk.supercell) for branch in self.bulk.oscillators)

    @cached_property
    def site_polaron_shift(self) -> float:
        """The energy (1/N) Σ_qν |g_qν|²/ω_qν that a localised electron gains from the couplings to its density.

        In the plain model this is the polaron binding energy E_p = g²ω0 (the paper, Sec. II).
        """
        return self._mode_sum(np.reciprocal, on_bonds=False)

    @cached_property
    def polaron_shift(self) -> float:
        """The sum (1/N) Σ_qν |g_qν|²/ω_qν over all couplings, with those to the bonds.

        It is the second-order energy at t = 0, and the scale of the phonon-mediated interaction.
        """
        return self.site_polaron_shift + self._mode_sum(np.reciprocal, on_bonds=True)

    @cached_property
    def huang_rhys_factor(self) -> float:
        """The mean number of phonons around a localised electron, S = (1/N) Σ_qν |g_qν/ω_qν|².

        It is g² in the plain model, where the Lang–Firsov transformation gives the quasiparticle weight e^{−S} at t = 0
        (Lang and Firsov, Sov. Phys. JETP 16, 1301 (1963)).
        """
        return self._mode_sum(lambda omega: omega**-2.0, on_bonds=False)

    @cached_property
    def distant_attraction(self) -> float:
        """The sum Σ_{j≠i} W_ij of the interaction −Σ_ij W_ij n_i n_j that the long-range couplings mediate.

        It is the whole strength at q = 0 less the polaron shift, and so negative for Fröhlich's coupling.
        """
        zero = np.zeros(self.dimensions)
        return sum(
            self.orbitals * float(branch.squared_coupling(zero)) / branch.omega0
            - branch.mode_sum(np.reciprocal, False, self.supercell)
            for branch in self.oscillators
            if isinstance(branch, LongRange)
        )

    @property
    def coupling_ratio(self) -> float:
        """The polaron shift over zt. It is λ = E_p/2tD in the plain model (the paper, Sec. II)."""
        return self.polaron_shift / self.half_bandwidth if self.half_bandwidth else np.inf

    def potential_variance(self, beta: float) -> float:
        """Return the variance (1/N) Σ_qν |g_qν|² (1 + 2n_B(ω_qν)) of the potential that free phonons exert."""
        return sum(self._mode_sum(lambda omega: 1 + 2 * bose_function(omega, beta), kind) for kind in (False, True))

    @property
    def effective_u(self) -> float:
        """The on-site interaction U − 2E_p that the Lang–Firsov transformation leaves. It is zero without spin."""
        return self.hubbard_u - 2 * self.site_polaron_shift if self.spinful else 0.0

    def phonon_forces(self, densities: Array, bond_orders: ArrayLike = 0.0) -> Array:
        """Return 2W⟨O⟩ for each operator O of a cell, summed over the branches. The mean field is −2W⟨O⟩·O."""
        means = np.r_[densities, np.broadcast_to(bond_orders, len(self.unit_cell.bonds))]
        return np.sum([branch.static_forces(means) for branch in self.oscillators], axis=0)

    def _mean_field(self, densities: Array, bond_orders: ArrayLike = 0.0) -> tuple[Array, Array]:
        """Return the Hartree shifts of each orbital's energy and of each hopping, for these means in every cell."""
        forces = self.phonon_forces(densities, bond_orders)
        return self.interaction.hartree(densities) - forces[: self.orbitals], forces[self.orbitals :]

    def hartree_shift(self, density: float) -> float:
        """Return the mean Hartree self-energy at a uniform density n, which is −2E_p n + Un/2 in the plain model."""
        return float(self._mean_field(np.full(self.orbitals, density))[0].mean())

    @cached_property
    def _half_filled_levels(self) -> Array:
        """The energy of each orbital in the mean field of a half-filled lattice."""
        return self._mean_field(np.full(self.orbitals, self.spins / 2))[0] + self.unit_cell.energies

    @property
    def half_filling_mu(self) -> float:
        """The μ of particle–hole symmetry, if the lattice has it. It is −E_p, or U/2 − 2E_p with spin."""
        return float(self._half_filled_levels.mean())

    @cached_property
    def particle_hole_partners(self) -> Indices | None:
        """For each k, the index of the k′ with A(k,ω) = A(k′,−ω) at half filling. It is None without that symmetry."""
        cell, modulated = self.unit_cell, {bond for branch in self.oscillators for bond in branch.coupled_bonds}
        if (
            self.supercell.has_ends
            or not cell.is_real
            or any(branch.on_bonds and branch.on_sites for branch in self.oscillators)
        ):
            return None
        found = self.supercell.sublattices([b for i, b in enumerate(cell.bonds) if b.hopping or i in modulated])
        if found is None or np.ptp(self._half_filled_levels) > 1e-12 * self.energy_scale:
            return None
        return self.supercell.nearest_momentum(self.supercell.momenta + found[0] @ cell.reciprocal / 2)[0]

    def is_half_filled(self, mu: float) -> bool:
        """Tell whether particle–hole symmetry holds at this μ."""
        scale = self.energy_scale + abs(self.half_filling_mu)
        return abs(mu - self.half_filling_mu) < 1e-12 * scale and self.particle_hole_partners is not None

    def momenta(self) -> Array:
        """Return the allowed Cartesian momenta as [k, D]."""
        return self.bulk.supercell.momenta

    def opposite_momenta(self) -> Indices:
        """Return the index of −k for each k."""
        return self.bulk.supercell.opposite_momenta

    @cached_property
    def levels(self) -> Array:
        """The V single-particle energies of the supercell without interactions, in ascending order."""
        if self.supercell.has_ends:
            return np.linalg.eigvalsh(self.supercell.hamiltonian())
        return np.sort(self.unit_cell.bands(self.supercell.momenta).ravel())

    def dispersion(self) -> Array:
        """Return ε_k, or with several orbitals its mean over the bands. A ring of two has a double bond."""
        return self.bulk.unit_cell.bands(self.momenta()).mean(axis=1)

    def bond_orders(self, occupation: NDArray[Any]) -> Array:
        """Return ⟨K⟩ = ⟨c†_i c_j + h.c.⟩ as […, bond of the cell], from one spin's ⟨c†_kb c_ka⟩ as […, k, a, b]."""
        cell = self.unit_cell
        starts, ends = np.array([bond[:2] for bond in cell.bonds]).T
        waves = np.exp(1j * self.supercell.momenta @ cell.spans.T) * cell.phases
        # At a finite time step the two directions differ in first order, and only their sum is of second order.
        both_ways = occupation[..., ends, starts] + occupation[..., starts, ends].conj()
        return self.spins * (both_ways * waves).real.mean(axis=-2)

    def first_moment(
        self, density: float | Array, mu: float = 0.0, bond_orders: Array | None = None, occupation: Array | None = None
    ) -> Array:
        """Return the first moment of the spectral function. In the plain model it is the paper's Eq. (3),

            M₁(k) = ∫ ω A(k,ω) dω = ε_k − μ − 2 E_p n,

        to which spin adds U n/2. In general M₁ is the Hartree–Fock energy, in which each operator O feels the mean
        displacements by −2W⟨O⟩. So `density` may be given for each orbital, phonons on the bonds need the
        `bond_orders`, and the exchange term of V needs one spin's `occupation` as [k, orbital].
        """
        cell, densities = self.unit_cell, np.broadcast_to(density, self.orbitals).astype(float)
        levels, hopping_shifts = self._mean_field(densities, 0.0 if bond_orders is None else bond_orders)
        bonds = [bond._replace(hopping=shift) for bond, shift in zip(cell.bonds, hopping_shifts, strict=True)]
        moment = self.dispersion() - mu + levels.mean()
        moment += np.einsum("kaa->k", cell.bloch(bonds, self.supercell.momenta)).real / self.orbitals
        if occupation is not None:
            moment += self.interaction.exchange(self.supercell, np.reshape(occupation, (-1, self.orbitals)))
        return moment

    def charge_sum(self, bond_energies: Array) -> Array:
        """Return the f-sum rule of the dynamic structure factor as […, q],

            ∫₀^∞ dω ω (1 − e^{−βω}) S(q,ω) = −Σ_b E_b (1 − cos q·d_b) / orbitals.

        It is the double commutator ⟨[ρ_−q, [H, ρ_q]]⟩/2V. The bond b has the vector d_b and the energy E_b, which
        includes the part of the phonons.
        """
        one_minus_cos = 1 - np.cos(self.unit_cell.spans @ self.supercell.wavevectors.T)
        return -bond_energies @ one_minus_cos / self.orbitals

    def optical_sum(self, bond_energies: Array) -> Any:
        """Return the f-sum rule of the optical conductivity along x (Maldague, Phys. Rev. B 16, 2437 (1977)),

            D/2 + ∫₀^∞ σ_reg(ω) dω = −(π/2) Σ_b E_b d_bx² / orbitals,

        with the Drude weight D, and with E_b and d_b as in `charge_sum`. On a chain it is −π E_kin/2.
        """
        return -np.pi / 2 * bond_energies @ self.unit_cell.spans[:, 0] ** 2 / self.orbitals
