"""`holstein model`: the Hamiltonian that a job stands for, term by term."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...model import Holstein
from ...model.band_bottom import electron_mass
from ...model.branches import LONG_RANGE, Branch, Share
from ...model.cell import Bond, Cell
from ...model.cell_table import table_of_cell
from ...model.long_range import Forward, Froehlich, LongRange
from ...model.phonons import Oscillators, zone_samples
from ...model.wannier import WannierCell
from ...runtime import checks

_MOST_OPEN_SITES = 2000  # whose levels come from one dense matrix
_MOST_MOMENTA, _MOST_SHELLS, _MOST_HOPPINGS = 64, 24, 20
_OPERATORS = {
    "site": "Σ X_i n_i",
    "bond": "Σ_<ij> X_ij K_ij",
    **dict.fromkeys(("peierls", "acoustic"), "Σ_<ij> e_ij·(X_j − X_i) K_ij"),
    **dict.fromkeys(LONG_RANGE, "Σ_q f_q ρ_q X_q/√cells"),
}


def _number(value: float) -> str:
    return f"{float(f'{value:.6g}') + 0:g}".replace("-", "−")


def _vector(values: Any) -> str:
    return f"({', '.join(map(_number, np.round(values, 12)))})"


def _term(factor: float, operator: str, remark: str) -> str:
    term = f"{'−' if factor < 0 else '+'} {_number(abs(factor))} {operator}"
    return f"  {term:<44}{remark}"


def _grouped(cell: Cell, bonds: Sequence[Bond]) -> Iterator[tuple[float, float, str]]:
    """Yield the hopping, the phase and a description of each group of like bonds."""
    keys = sorted((np.linalg.norm(cell.span(bond)).round(5), bond.hopping, bond.phase) for bond in bonds)
    for (length, hopping, phase), group in itertools.groupby(keys):
        yield hopping, phase, f"{len(list(group))} bond(s) of length {_number(length)} in each cell"


def _electron_terms(model: Holstein) -> Iterator[str]:
    cell = model.hamiltonian.unit_cell
    groups = list(_grouped(cell, cell.bonds[: len(cell.bonds) - cell.coupling_only_bonds]))
    if model.wannier and len(groups) > _MOST_HOPPINGS:
        yield f"  (the {_MOST_HOPPINGS} strongest of {len(groups)} kinds of hoppings)"
        groups = sorted(groups, key=lambda group: -abs(group[0]))[:_MOST_HOPPINGS]
    for hopping, phase, remark in groups:
        yield _term(-hopping, "Σ K_ij", f"{remark}, with the phase {_number(phase)}π on c†_i c_j" if phase else remark)
    for orbital, energy in enumerate(cell.energies):
        if energy:
            yield _term(energy, "Σ n_i", f"orbital {orbital}")
    if model.hubbard_u:
        yield _term(model.hubbard_u, "Σ n_i↑ n_i↓", "U")
    for strength, _, remark in _grouped(cell, model.hamiltonian.interaction.pairs):
        yield _term(strength, "Σ n_i n_j", f"V on {remark.replace('bond', 'pair')}")


def _own_term(strength: float, term: Share) -> str:
    sites = f"orbital {term.start} in cell {list(term.at)}"
    if not term.is_density:
        sites = f"from {sites} to orbital {term.end} in cell {np.add(term.at, term.cell).tolist()}"
    return _term(strength * term.share, "Σ X n_i" if term.is_density else "Σ X K_ij", sites)


def _shape_in_q(oscillators: LongRange) -> Iterator[str]:
    if isinstance(oscillators, Forward):
        profile = f" exp(−2qh), with h = {_number(oscillators.coupling_length)}"
    else:
        profile = f"/q{'²' if oscillators.cell.dimensions == 3 else ''}, and 0 at q = 0"
    yield f"      where f_q² = {_number(1 / oscillators.mean_profile)}{profile}; its mean over the first zone is 1,"
    yield "      ρ_q = Σ_j e^{iq·r_j} n_j, and X_q = b_q + b†_−q"


def _long_range_numbers(model: Holstein, oscillators: LongRange) -> Iterator[str]:
    if isinstance(oscillators, Froehlich):
        if oscillators.alpha is None:
            yield "  Fröhlich's α is not defined, since the band has no mass"
        else:
            yield f"  α = {_number(oscillators.alpha)}, Fröhlich's constant"
        if oscillators.permittivities:
            high, static = map(_number, oscillators.permittivities)
            yield f"  ε∞ = {high} and ε0 = {static}, by which the carriers of [theory] screen it"
            if model.unit and model.lattice_constant:
                implied = replace(oscillators, g=replace(oscillators, g=1.0).g_of_permittivities(model.units))
                if implied.alpha and not np.isclose(implied.g, oscillators.g):
                    yield f"  by themselves they would give α = {_number(implied.alpha)}"
    polaron_energy, zt = oscillators.g**2 * oscillators.omega0, oscillators.cell.coordination * model.hopping
    yield f"  E_p = g²ω0 = {_number(polaron_energy)}, the mean of |M_q|²/ω0 over the zone, with M_q = gω0 f_q"
    if model.sites:
        shift = replace(model.hamiltonian, oscillators=(oscillators,)).polaron_shift
        yield f"  the mean over the supercell's wavevectors is {_number(shift)}"
    if zt:
        yield f"  λ = E_p/zt = {_number(polaron_energy / zt)}"


def _band_mass(model: Holstein) -> Iterator[str]:
    bottom = model.hamiltonian.band_bottom
    if bottom.mass is None or bottom.inverse_mass is None:
        yield "  the lowest band has no mass, since it is flat or degenerate at its bottom"
        return
    physical = model.unit and model.lattice_constant
    also = f", or {_number(bottom.mass / electron_mass(model.units))} electron masses" if physical else ""
    yield f"  band mass m = {_number(bottom.mass)}{also}, at k / π = {_vector((bottom.k / np.pi).round(6))}"
    if np.ptp(masses := 1 / np.linalg.eigvalsh(bottom.inverse_mass)) > 1e-5 * bottom.mass:
        yield f"  that is the geometric mean of the principal masses {_vector(masses)}"


def _phonon_terms(branch: Branch, oscillators: Oscillators, name: str) -> Iterator[str]:
    strength, remark = -branch.g * branch.omega0, f"{name}: {oscillators.count} oscillator(s) in each cell"
    if oscillators.springs:
        yield _term(0.5, "Σ p²", f"{remark}, with X = √(2ω0) x")
        yield _term(branch.omega0**2 / 2, "Σ_<ij> [e_ij·(x_j − x_i)]²", "their springs")
    else:
        yield _term(branch.omega0, "Σ b†b", remark)
    if branch.phonon_hopping:
        yield _term(branch.phonon_hopping, "Σ_<ij> (b†_i b_j + h.c.)", "its dispersion")
    if not isinstance(branch.coupling, str):
        yield from (_own_term(strength, term) for term in branch.coupling)
        return
    yield _term(strength, _OPERATORS[branch.coupling], f'its coupling, "{branch.coupling}"')
    if isinstance(oscillators, LongRange):
        yield from _shape_in_q(oscillators)
    for shell, factor in enumerate(branch.coupling_range, 1):
        if factor:
            yield _term(strength * factor, "Σ X_i n_j", f"j in shell {shell} of i")


def _branch_numbers(model: Holstein, branch: Branch, oscillators: Oscillators, name: str) -> Iterator[str]:
    frequencies = oscillators.frequencies(oscillators.samples)
    spring, width = 2 * branch.polaron_energy, model.hamiltonian.band_edges[1] - model.hamiltonian.band_edges[0]
    yield f"{name.capitalize()}: ω0 = {_number(branch.omega0)}, g = {_number(branch.g)}"
    if isinstance(oscillators, LongRange):
        yield from _long_range_numbers(model, oscillators)
        return
    yield f"  α = gω0√(2ω0) = {_number(branch.unit_mass_coupling)}, the coupling to the displacement of a unit mass"
    if oscillators.disperses:
        yield f"  ω_q runs from {_number(frequencies.min())} to {_number(frequencies.max())}"
    zt = model.hamiltonian.unit_cell.coordination * model.hopping
    if branch.is_local:
        yield f"  E_p = g²ω0 = {_number(branch.polaron_energy)}"
        if zt:
            yield f"  λ = E_p/zt = {_number(branch.polaron_energy / zt)}"
    else:
        shift = replace(model.hamiltonian, oscillators=(oscillators,)).polaron_shift
        order = ", in second order" if branch.modulates_hopping else ""
        yield f"  polaron shift = {_number(shift)}, what an electron gains at t = 0{order}"
        if zt and not branch.modulates_hopping:
            yield f"  λ = polaron shift/zt = {_number(shift / zt)}"
        if branch.coupling == "site":
            keys = {"polaron_energy = g²ω0": branch.polaron_energy}
            keys |= {"lambda = g²ω0/zt": branch.polaron_energy / zt} if zt else {}
            values = ", ".join(f"{key} = {_number(value)}" for key, value in keys.items())
            yield f"  the job's keys count only the local part: {values}"
            return
    if not isinstance(branch.coupling, str):
        return
    if model.hopping and branch.modulates_hopping:
        yield f"  λ = α²/(ω0² t) = {_number(spring / model.hopping)}, in one usual convention"
    if width:
        yield f"  λ = α²/(ω0² W) = {_number(spring / width)}, in the convention with the bandwidth W"


def _supercell(model: Holstein) -> Iterator[str]:
    supercell = model.hamiltonian.supercell
    levels = model.hamiltonian.levels if not supercell.has_ends or supercell.sites <= _MOST_OPEN_SITES else np.empty(0)
    vectors = checks.as_lists(supercell.vectors)
    yield f"Supercell: {supercell.cells} cell(s) and {supercell.sites} sites, with the vectors {vectors}"
    yield f"  twist / π = {_vector(supercell.twist)}"
    if supercell.has_ends:
        yield f"  open along vector(s) {np.flatnonzero(supercell.open_vectors).tolist()}; its momenta are as if closed"
    if model.hamiltonian.particle_hole_partners is not None:
        yield f"  particle–hole symmetry holds at μ = {_number(model.hamiltonian.half_filling_mu)}"
    closed = (np.flatnonzero(np.diff(levels) > 1e-9 * model.hamiltonian.energy_scale) + 1).tolist()
    listed = ", ".join(map(str, closed[:_MOST_SHELLS])) + ", …" * (len(closed) > _MOST_SHELLS)
    if len(levels):
        yield f"  closed shells have {listed or 'no number of'} electron(s){' of each spin' * model.spinful}"
    if supercell.cells <= _MOST_MOMENTA:
        yield f"  {'index':<7}{'k / π':<36}bare energies"
        for index, (k, energies) in enumerate(
            zip(supercell.momenta, model.hamiltonian.unit_cell.bands(supercell.momenta), strict=True)
        ):
            yield f"  {index:<7}{_vector(k / np.pi):<36}{_vector(energies)[1:-1]}"


def _cutoff(model: Holstein) -> Iterator[str]:
    assert isinstance(model.cell, WannierCell)
    kept, whole = model.hamiltonian.unit_cell, model.cell
    k = np.concatenate([zone_samples(whole), list(whole.points.values())])
    source = "that the cell keeps of the files" if whole.dropped else "in the files"
    yield f"Hoppings: {len(kept.bonds) - kept.coupling_only_bonds} of the {len(whole.bonds)} {source}"
    causes = [f"hopping_cutoff = {model.hopping_cutoff:g}"] if model.hopping_cutoff else []
    causes += ["the loss of the imaginary parts"] if whole.real else []
    if causes and kept.bonds != whole.bonds:
        moved = np.abs(kept.bands(k) - whole.bands(k)).max()
        yield f"  {' with '.join(causes)} has moved the bands by up to {moved:.3g} {model.unit}"
    strengths = np.sort(np.abs(whole.hoppings))[::-1]
    for cutoff in dict.fromkeys(float(f"{strengths[count]:.1g}") for count in (30, 100, 300) if count < len(strengths)):
        if left := np.count_nonzero(strengths >= cutoff):
            yield f"  a cutoff of {cutoff:g} {model.unit} leaves {left}"
    if whole.relaxed:
        yield "  These bands hold the phonons' mean displacement, so at a density it shifts them only as a whole."


def _cell_table(model: Holstein) -> Iterator[str]:
    table = table_of_cell(model.hamiltonian.unit_cell)
    yield "# The same lattice, to copy and edit. It takes the place of lattice, hopping and next_hopping."
    yield "[model.cell]"
    yield from (f"{key} = {table[key]}" for key in table if key != "bonds")
    yield "bonds = ["
    yield from (f"    {{{', '.join(f'{key} = {value}' for key, value in bond.items())}}}," for bond in table["bonds"])
    yield "]"


def model_text(model: Holstein) -> str:
    """Describe the lattice, the Hamiltonian, each phonon branch and the supercell."""
    cell, unit = model.hamiltonian.unit_cell, model.hamiltonian.energy_scale
    lowest, highest = (round(edge / unit, 12) * unit for edge in model.hamiltonian.band_edges)
    names = [f"branch {number}" for number in range(len(model.branches))] if model.phonons else ["phonons"]
    branches = list(zip(model.branches, model.hamiltonian.oscillators, names, strict=True))
    paragraphs = [
        [
            f"Lattice: {model.lattice_name}, in {cell.dimensions} dimension(s), with {cell.size} orbital(s) in a cell",
            f"  z = {_number(cell.coordination)}, t = {_number(model.hopping)}",
            f"  bandwidth W = {_number(highest - lowest)}, from {_number(lowest)} to {_number(highest)}",
            *_band_mass(model),
            f"  special points / π: {', '.join(f'{name} {_vector(k / np.pi)}' for name, k in cell.points.items())}",
            f"  path in pictures: {'–'.join(cell.path)}",
            *([f"  energies are in {model.unit}"] if model.unit else []),
            *([f"  lengths are in units of {model.lattice_constant} Å"] if model.lattice_constant else []),
        ],
        [
            "H =",
            *_electron_terms(model),
            *(line for branch in branches for line in _phonon_terms(*branch)),
            "with K_ij = c†_i c_j + h.c. and X = b† + b. "
            + ("K and n count both spins." if model.spinful else "There is no spin."),
        ],
        *(list(_branch_numbers(model, *branch)) for branch in branches),
        *([[f"Polaron shift of all branches: {_number(model.hamiltonian.polaron_shift)}"]] if model.phonons else []),
        list(_supercell(model))
        if model.sites
        else ["No model.sites: the infinite lattice, which only [polaron] and [theory] take."],
        *([f"note: {note}"] for note in model.notes),
        *([f"warning: {warning}"] for warning in model.hamiltonian.warnings),
        list(_cutoff(model) if model.wannier else _cell_table(model)),
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs)
