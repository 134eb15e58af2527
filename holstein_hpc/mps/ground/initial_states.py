"""The states from which the search for a ground state begins.

Heavy polarons hardly move under DMRG. So one initial state solves for the electrons
alone first, in the strong-coupling model of Lang and Firsov, whose interactions are clipped to a few of its hoppings.
That has the same phases, but is not stiff. Other initial states are patterns of charges, and Slater determinants.

DMRG also tends to conserve all that the Hamiltonian does: the electrons of bands that do not mix, parities,
the total spin. It even stays put if such a quantity is only nearly conserved. To leave a symmetry sector we do not
list the symmetries, but break them all with a random field, which is then turned off.
"""

import numpy as np

from ...runtime.records import Array
from ..accuracy import Accuracy
from ..chain import Chain
from ..tensors import circuit, mpo
from ..tensors.state import ANNIHILATE, CREATE, State, Term, Truncation
from ..tensors.tebd import Pause, TEBDStep
from . import dmrg, mean_field

_STRONGEST, _WEAKEST = 4.0, 0.2  # interactions of that model, over its hopping
_REACH = 4  # of those, in sites
_ELECTRONS_ALONE = Accuracy(0, 16, 1)
_TRUNCATION = Truncation(16, 1e-6)
_FAINTEST_WELL = 0.05  # over the deepest one
_POLARON_SHIFTS = (0, 25, 50, 75, 100)  # in per cent of the whole one
_HEAVY = 0.02  # the Franck–Condon overlap of a polaron on two neighbouring sites
_ORDERED = 0.1  # the distance from half filling within which heavy polarons form a density wave
_STRONG = 12.0  # an interaction over the hopping, beyond which pairs, clusters or spins hardly move
SHORT = 12  # sites, up to which the search spares no effort
_WEAK_LINK = 0.1  # over the strongest hopping
_WEAK_MODULATION = 0.15  # the polaron shift of a bond, over the weakest link
_FIELDS = (0.2, 0.04, 0.008)  # in units of the energy scale
_FIELD_RANGE = 3  # in orbitals


def _franck_condon(chain: Chain) -> tuple[Array, Array]:
    """Return the Franck–Condon overlap of a polaron between any two sites, and what a hop costs in a frozen lattice.

    With the displacements α_i around an electron on site i and d = α_i − α_j, these are e^{−d·d/2} and d·Ω·d.
    """

    def squared_distances(products: Array) -> Array:
        return np.diag(products)[:, None] + np.diag(products) - 2 * products

    overlap = np.exp(-squared_distances(chain.wells.T @ chain.wells) / 2)
    return overlap, squared_distances(chain.phonons.on_sites @ chain.wells)


def _polaron_model(chain: Chain) -> tuple[Array, Array, Array]:
    """Return the matrix, U and V of Lang and Firsov's model, to second order in t and in units of its own hopping."""
    model, bare = chain.model, chain.model.supercell.hamiltonian()
    hoppings, (overlap, barrier) = bare - np.diag(np.diag(bare)), _franck_condon(chain)
    attraction = chain.phonons.on_sites @ chain.wells
    virtual = hoppings**2 * (1 - overlap**2) / np.maximum(barrier, 2 * model.energy_scale)
    unit = np.abs(hoppings * overlap).max() or 1e-9 * model.energy_scale
    site_energies = np.diag(bare) - np.diag(attraction) - virtual.sum(axis=1)
    between = (chain.hubbard_v - 2 * attraction + 2 * virtual / model.spins) / unit
    apart = np.abs(np.subtract.outer(*[np.arange(model.volume)] * 2))
    between *= (apart > 0) & (apart <= _REACH * model.volume / model.supercell.shape[0])
    between *= min(_STRONGEST / (np.abs(between).max() or 1), 1)
    between *= np.abs(between) > _WEAKEST
    on_site = (model.hubbard_u - 2 * np.diag(attraction)) * model.spinful / unit
    site_energies = np.clip((site_energies - np.median(site_energies)) / unit, -_STRONGEST / 2, _STRONGEST / 2)
    return (
        hoppings * overlap / unit + np.diag(site_energies),
        np.clip(on_site, -2 * _STRONGEST, 2 * _STRONGEST),
        between,
    )


def _pattern(chain: Chain, filling: tuple[int, ...], is_cluster: bool) -> Array:
    """Return the electronic state of each site. The spins form pairs where those are bound, and else take turns."""
    sites, pairs = chain.model.volume, max(sum(filling) - chain.model.volume, 0)
    if chain.model.effective_u < 0:
        pairs = min(filling)
    singles = [count - pairs for count in filling]
    kinds = [(spin + 1, count) for spin, count in enumerate(singles)] + [(3, pairs)]
    turns = sorted(((index + 0.5) / count, state) for state, count in kinds for index in range(count))
    numbers = np.arange(len(turns))
    ranks = (sites - len(turns)) // 2 + numbers if is_cluster else (2 * numbers + 1) * sites // (2 * len(turns))
    pattern = np.zeros(sites, int)
    pattern[np.argsort(chain.orbitals)[ranks]] = [state for _, state in turns]
    return pattern


def _attracts(chain: Chain) -> bool:
    """Tell whether electrons on different sites attract each other."""
    return bool(_polaron_model(chain)[2].min() < 0 or chain.model.modulates_hopping)


def may_bind(chain: Chain) -> bool:
    """Tell whether anything attracts, so that the charge gap may truly be negative."""
    return bool(chain.oscillators or chain.model.hubbard_u < 0 or chain.hubbard_v.min() < 0)


def is_heavy(chain: Chain, filling: tuple[int, ...]) -> bool:
    """Tell whether a polaron, a pair or a spin may move far more slowly than a bare electron.

    A pair has twice the displacement, and so the fourth power of the Franck–Condon overlap. However small that is,
    a carrier is trapped only if a small polaron, at −E_p − t²/E_p, lies below a large one, at −2t − E_p √(ω/(ω + 4t)).
    On a short chain we suspect that from E_p = t on. On a long one near half filling, polarons order instead.
    """
    model, bare = chain.model, chain.model.supercell.hamiltonian()
    hoppings = np.abs(bare - np.diag(np.diag(bare)))
    overlap, barrier = _franck_condon(chain)
    size = 2 if model.spinful and min(filling) and model.effective_u < 0 else 1
    is_slow = (hoppings > 0) & (overlap ** (size**2) < _HEAVY) & (size * barrier / 2 > hoppings)
    t, shift, omega = hoppings[is_slow], size * barrier[is_slow] / 2, model.highest_frequency
    is_small = shift + t**2 / shift > 2 * t + shift * np.sqrt(omega / (omega + 4 * t))
    is_dilute = abs(np.mean(filling) / model.volume - 0.5) > _ORDERED
    is_trapped = (model.volume <= SHORT) | (is_small & is_dilute)
    strongest = max(abs(model.hubbard_u), 3 * np.abs(chain.hubbard_v).max())
    return bool(is_trapped.any() or (sum(filling) > 1 and strongest > _STRONG * hoppings.max()))


def _shifted_orbitals(chain: Chain, filling: tuple[int, ...], per_cent: int) -> list[Array]:
    """Return the occupied orbitals of each spin, where each site is lowered by a part of its polaron shift."""
    shifts = np.diag(chain.phonons.on_sites @ chain.wells) * per_cent / 100
    return mean_field.lowest_orbitals(chain.model.supercell.hamiltonian() - np.diag(shifts), filling)


def determinant_names(chain: Chain, filling: tuple[int, ...]) -> list[str]:
    """Name the Slater determinants that differ. Bands with unequal couplings fill in another order as polarons."""
    distinct: dict[str, list[Array]] = {}
    for per_cent in _POLARON_SHIFTS:
        orbitals = _shifted_orbitals(chain, filling, per_cent)
        angles = [
            [np.linalg.svd(own.T @ theirs)[1].min(initial=1) for own, theirs in zip(orbitals, other, strict=True)]
            for other in distinct.values()
        ]
        if all(min(cosines) < 0.5 for cosines in angles):
            distinct[f"bands{per_cent}"] = orbitals
    return list(distinct)


def names(chain: Chain, filling: tuple[int, ...], has_sectors: bool) -> list[str]:
    """Name the initial states that compete. A cluster does so only where something attracts."""
    found = ["polarons", "spread"]
    if _attracts(chain):
        found.append("cluster")
    if chain.oscillators and is_heavy(chain, filling):
        found.append("dressed")
    if has_sectors:
        found += [*determinant_names(chain, filling), "localised"]
    return found


def _determinant(chain: Chain, orbitals: list[Array]) -> State:
    """Fill Wannier functions of these orbitals one by one, since those entangle least on the way."""
    state, amplitudes = chain.vacuum(1), np.zeros(len(chain.kinds))
    for creator, occupied in zip(CREATE, orbitals, strict=False):
        _, rotation = np.linalg.eigh(occupied.T * chain.orbitals @ occupied)
        for orbital in (occupied @ rotation).T:
            amplitudes[chain.orbitals] = orbital
            state = mpo.summed(creator, amplitudes, state).canonical(Truncation(64, 1e-8))
    return state


def _polarons(chain: Chain, state: State, pause: Pause) -> State:
    """Relax the electrons alone, under the model of Lang and Firsov."""
    matrix, hubbard_u, hubbard_v = (chain.model.energy_scale * part for part in _polaron_model(chain))
    alone = chain.with_terms(chain.electron_terms(matrix, hubbard_u, hubbard_v))
    return dmrg.relaxed(alone, state, _ELECTRONS_ALONE, 6 + chain.model.supercell.shape[0] // 16, pause)


def _dressed(chain: Chain, state: State, pause: Pause) -> State:
    """Apply exp[Σ wells_pj δn_j (b†_p − b_p)] (Lang and Firsov, Sov. Phys. JETP 16, 1301 (1963))."""
    wells = chain.wells
    terms = [
        Term(float(wells[oscillator, site]), (("dN", chain.orbitals[site]), ("P", chain.oscillators[oscillator])))
        for oscillator, site in np.argwhere(np.abs(wells) > _FAINTEST_WELL * np.abs(wells).max(initial=0))
    ]
    layers = circuit.symmetric_steps(chain.with_terms(terms).gates, [1.0])
    return TEBDStep(layers, 1.0, _TRUNCATION)(state, pause).canonical()


def initial_state(chain: Chain, filling: tuple[int, ...], name: str, most_phonon_states: int, pause: Pause) -> State:
    """Build an initial state. Its oscillators have room for their wells, and are empty unless it is dressed or
    localised.
    """
    if name.startswith("bands"):
        state = _determinant(chain, _shifted_orbitals(chain, filling, int(name.removeprefix("bands"))))
    elif name == "localised":
        state = chain.vacuum(1, 2 ** np.arange(len(filling)) @ mean_field.localised(chain, filling))
    else:
        state = chain.vacuum(1, _pattern(chain, filling, name == "cluster"))
    if name in ("polarons", "dressed"):
        state = _polarons(chain, state, pause)
    reach = np.abs(chain.wells).sum(axis=1) * chain.model.spins / 2
    counts = np.minimum(reach**2 + 3 * reach + 3, most_phonon_states).astype(int)
    state = state.resized(dict(zip(chain.oscillators, counts.tolist(), strict=True)))
    return _dressed(chain, state, pause) if name in ("dressed", "localised") else state


def may_have_sectors(chain: Chain) -> bool:
    """Tell whether an initial state may lack the ground state's quantum numbers.

    It cannot if electrons hop only to their neighbours along the line. The ground state is then unique and has no
    nodes (Lieb and Mattis, Phys. Rev. 125, 164 (1962)), and so overlaps with every pattern of charges. On a long
    chain we extend that to further hoppings which leave the band monotonic, and to a weak modulation of the hopping.
    """
    along, phonons = np.argsort(chain.orbitals), chain.phonons
    hoppings = np.abs(np.triu(chain.model.supercell.hamiltonian()[np.ix_(along, along)], 1))
    weakest, ranks = np.diag(hoppings, 1).min(), np.arange(len(along))
    further = (np.triu(hoppings, 2) * (ranks - ranks[:, None]) ** 2).sum(axis=1).max()
    modulation = (phonons.on_bonds**2 / np.diag(phonons.frequencies)).sum(axis=1).max(initial=0)
    allowed = weakest if len(along) > SHORT else 0.0
    return bool(weakest <= _WEAK_LINK * hoppings.max() or further > allowed or modulation > _WEAK_MODULATION * allowed)


def _random_field(chain: Chain, random: np.random.Generator) -> list[Term]:
    """Return hoppings and potentials for each spin, and forces on the oscillators, all of the order of 1."""
    places, model = sorted(chain.orbitals), chain.model
    reach = min(model.volume // model.supercell.shape[0], _FIELD_RANGE)
    terms = []
    for creator, annihilator in zip(CREATE[: model.spins], ANNIHILATE, strict=False):
        for rank, start in enumerate(places):
            for end in places[rank : rank + reach + 1]:
                strength = random.uniform(-1, 1)
                terms += [
                    Term(strength, ((creator, i), (annihilator, j))) for i, j in sorted({(start, end), (end, start)})
                ]
    softness = np.sqrt(np.minimum(np.diag(chain.phonons.frequencies) / model.energy_scale, 1))
    forces = softness * random.uniform(-1, 1, len(softness))
    return terms + [
        Term(force, (("X", place),)) for force, place in zip(forces.tolist(), chain.oscillators, strict=True)
    ]


def excited(chain: Chain, ground: State, number: int, accuracy: Accuracy, pause: Pause) -> State:
    """Return a start for the lowest state that is orthogonal to `ground`, in any sector. `number` seeds the field."""
    field = _random_field(chain, np.random.default_rng(number))
    state = ground
    for size in _FIELDS:
        scale = size * chain.model.energy_scale
        perturbed = chain.with_terms(chain.terms + [term._replace(strength=scale * term.strength) for term in field])
        state = dmrg.relaxed(perturbed, state, accuracy, 2, pause, ground)
    return state
