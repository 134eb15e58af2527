"""Random jobs for each solver, as the plain tables of a job file. Nothing here runs or judges one."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.constants

from .random_models import FEATURES, LONG_RANGE, Dice, draw_model, has_plain_band, restate_strengths, short

BOLTZMANN = {"eV": scipy.constants.k / scipy.constants.e, "meV": 1e3 * scipy.constants.k / scipy.constants.e}
KINETIC = scipy.constants.hbar**2 / scipy.constants.m_e / scipy.constants.e * 1e20  # ħ²/mₑ in eV·Å²
NAMED_CURVATURES = {"triangular": 1.5, "honeycomb": 0.25, "kagome": 0.25}  # 1/m at Γ over 2t, where it is not 1
PER_EV = {"eV": 1.0, "meV": 1e3}
_ENERGIES = {
    "hopping", "next_hopping", "energies", "omega0", "polaron_energy", "phonon_hopping", "hubbard_u", "hubbard_v", "mu",
    "resolution", "broadening",
}  # fmt: skip
_WEAKEST = 0.03  # the Huang–Rhys factor below which a model is not weakened to fit


@dataclass(frozen=True)
class Size:
    """The least and the most sites, and about how many states an exact basis may need.

    The couplings are lowered until the basis fits. With no limit on the states they stay as they were drawn.
    """

    sites: tuple[int, int] | None  # None for the infinite lattice
    states: float = math.inf


def _filling(dice, draft, most_states):
    """The key `electrons`, their number, and the number of their states. Empty and full bands are among them."""
    spins, sites = 1 + draft.table.get("spinful", False), draft.sites
    while True:
        choices = [1, 1, sites // 2, dice.whole(0, sites), dice.whole(1, sites - 1), dice.whole(1, sites - 1)]
        counts = [dice.pick(choices) for _ in range(spins)]
        if (states := math.prod(math.comb(sites, count) for count in counts)) <= max(most_states, sites**spins):
            is_split_evenly = counts[0] - counts[-1] in (0, 1)
            return sum(counts) if is_split_evenly and (spins == 1 or dice.chance(0.5)) else counts, sum(counts), states


def _basis(draft, cutoff):
    return math.comb(draft.modes + cutoff, cutoff)


def _weaken(draft, electrons, phonon_states, spare=4.0):
    """Lowers the couplings until that many states hold the phonons, with a `spare` number more. False if none do."""
    spins = 1 + draft.table.get("spinful", False)
    carriers = spins * max(1, min(electrons, spins * draft.sites - electrons))
    while True:
        mean = carriers * draft.huang_rhys * (1 - 1 / draft.sites)
        if _basis(draft, math.ceil(mean + 4 * math.sqrt(mean) + spare)) <= phonon_states:
            return True
        if draft.huang_rhys < _WEAKEST:
            return False
        for branch in draft.branches:
            branch["g"] = short(0.85 * branch["g"])


def _beta(dice, draft, lowest, highest):
    """One at which βω of the slowest branch lies in that range."""
    return short(dice.logarithmic(lowest, highest) / min(branch["omega0"] for branch in draft.branches))


def _ed(dice, draft, size):
    key, electrons, states = _filling(dice, draft, 100)
    table = {"electrons": key, "max_phonons": "auto"} | ({"moments": 0} if dice.chance(0.7) else {})
    return _weaken(draft, electrons, size.states / states) and {"ed": table}


def _ed_at_a_cutoff(dice, draft, size):
    key, _, states = _filling(dice, draft, 100)
    cutoffs = [cutoff for cutoff in range(1, 13) if states * _basis(draft, cutoff) <= size.states]
    table = {"electrons": key, "max_phonons": cutoffs and dice.pick(cutoffs[-3:]), "moments": dice.pick([64, 512])}
    for name, value in (("engine", "scipy"), ("operator", "assembled"), ("precision", "double")):
        if dice.chance(0.12):
            table[name] = value
    return cutoffs and {"ed": table}


def _large_ed(dice, draft, size):
    key, _, states = _filling(dice, draft, 5000)
    sectors = {cutoff: states * _basis(draft, cutoff) / draft.translations for cutoff in range(1, 30)}
    cutoffs = [cutoff for cutoff, sector in sectors.items() if size.states / 10 <= sector <= size.states]
    table = {"electrons": key, "max_phonons": cutoffs and cutoffs[0]}
    table["momentum"] = dice.whole(0, draft.translations - 1)
    return cutoffs and {"ed": table | ({"moments": 16, "k": [0]} if dice.chance(0.25) else {"moments": 0})}


def _thermal_ed(dice, draft, size):
    key, electrons, states = _filling(dice, draft, 40)
    table = {"electrons": key, "max_phonons": "auto", "beta": _beta(dice, draft, 1, 6), "moments": dice.pick([0, 32])}
    return _weaken(draft, electrons, size.states / states, 7) and draft.modes <= 3 and {"ed": table}


def _mps(dice, draft, size):
    key, electrons, states = _filling(dice, draft, 100)
    table = {"electrons": key, "resolution": 0.5 if dice.chance(0.15) else 0}
    return _weaken(draft, electrons, size.states / states) and {"mps": table}


def _thermal_mps(dice, draft, size):
    table = {"electrons": 0, "beta": _beta(dice, draft, 1, 6), "resolution": dice.pick([0.4, 0.8])}
    return _weaken(draft, 1, size.states / draft.sites, 6) and {"mps": table}


def _sampler(samples, **keys):
    def draw(dice, draft, size):
        if keys.get("fermions") == "iterative":
            draft.table["spinful"] = True
        spins, beta = 1 + draft.table.get("spinful", False), min(_beta(dice, draft, 1, 8), dice.uniform(1, 5))
        table = {"beta": beta, "samples": samples, "seed": dice.whole(0, 2**31), **keys}
        states, electrons = math.comb(draft.sites, draft.sites // 2) ** spins, spins * draft.sites // 2
        slowest = min(branch["omega0"] for branch in draft.branches)
        if size.states < math.inf and not _weaken(draft, electrons, size.states / states, 2 + 7 / (beta * slowest)):
            return None
        shift = sum(branch["g"] ** 2 * branch["omega0"] for branch in draft.branches if "coupling" not in branch)
        if keys.get("sampler") == "lang-firsov" and dice.chance(0.25):
            table["electrons"] = dice.whole(0, draft.sites)
        elif dice.chance(0.25):
            table["density"] = short(spins * dice.uniform(0.05, 0.95))
        else:
            table["mu"] = short(draft.table.get("hubbard_u", 0) / 2 - spins * shift + dice.uniform(-2.5, 2.5))
        return {"qmc": table}

    return draw


def _polaron(electrons):
    def draw(dice, draft, size):
        while electrons**2 * draft.huang_rhys * draft.dimensions**2 > math.log10(size.states):
            for branch in draft.branches:
                branch["g"] = short(0.85 * branch["g"])
        k = [dice.uniform(-0.4, 0.4) if dice.chance(0.4) else 0.0 for _ in range(draft.dimensions)]
        if electrons == 2:
            if dice.chance(0.7):  # or few pairs would be bound
                draft.table |= dice.pick([{"spinful": True, "hubbard_u": -dice.uniform(4, 12)}, {"hubbard_v": -6.0}])
            return {"polaron": {"electrons": 2, "k": [k], "tolerance": 1e-4}}
        return {"polaron": {"k": [k], "tolerance": 1e-6, "moments": 32 if dice.chance(0.15) else 0}}

    return draw


def _theory(dice, draft, size):
    is_local = not any({"coupling", "coupling_range", "phonon_hopping"} & branch.keys() for branch in draft.branches)
    is_plain = is_local and draft.orbitals == 1
    is_long_range = any(branch.get("coupling") in LONG_RANGE for branch in draft.branches)
    methods = ["migdal", "migdal", "migdal" if is_long_range else "self-consistent"] + ["cumulant"] * (
        draft.orbitals == 1
    )
    table = {"method": dice.pick(methods + ["dmft", "dmft"] * (is_plain and len(draft.branches) == 1))}
    table["broadening"] = short(dice.uniform(0.15, 0.4) * draft.dimensions)
    table["k"] = [[dice.uniform(-1, 1) for _ in range(draft.dimensions)] for _ in range(2)]
    if dice.chance(0.4):
        table["beta"] = _beta(dice, draft, 1, 10)
    if is_plain and dice.chance(0.5):
        table |= {"method": "migdal", "density": short((1 + draft.table.get("spinful", 0)) * dice.uniform(0.03, 0.9))}
        table |= {"beta": dice.uniform(5, 20), "broadening": 0.05 * draft.dimensions}
    elif table["method"] != "migdal":  # the others are exact only to second order
        variance = draft.huang_rhys * max(branch["omega0"] for branch in draft.branches) ** 2
        for branch in draft.branches:
            branch["g"] = short(branch["g"] * min(1, 0.2 * table["broadening"] / math.sqrt(variance or 1)))
    return {"theory": table}


@dataclass(frozen=True)
class Solver:
    """How the jobs of one solver are drawn."""

    tables: Callable  # from the dice, a draft and a size to the solver's table, or to nothing if the draft is too large
    features: frozenset  # of the models that it takes
    size: Size  # at which its jobs can be checked
    frequencies: tuple[float, float] = (0.1, 5.0)
    is_ladder: bool = False


_LOCAL = frozenset({"tilt", "branches", "orbitals"})
_HYBRID = FEATURES - {"twist", "open", "phase", "V"}
_CHAINS = FEATURES - {"phase", "acoustic", "long range"}
_INFINITE = FEATURES - {"acoustic", "long range"}
_THERMAL = Size((2, 5), 600), (0.5, 5.0)
SOLVERS = {
    "ed": Solver(_ed, FEATURES, Size((2, 6), 2e4)),
    "ed-cutoff": Solver(_ed_at_a_cutoff, FEATURES, Size((2, 9), 3e3)),
    "ed-large": Solver(_large_ed, FEATURES, Size((4, 12), 3e5)),
    "ed-warm": Solver(_thermal_ed, FEATURES, Size((2, 4), 700), (0.3, 5.0)),
    "mps": Solver(_mps, _CHAINS, Size((2, 6), 3e4), is_ladder=True),
    "mps-warm": Solver(_thermal_mps, _CHAINS, Size((2, 4), 700), (0.3, 5.0), is_ladder=True),
    "hmc": Solver(_sampler(800, sampler="hmc", fermions="dense"), _HYBRID, *_THERMAL),
    "iterative": Solver(_sampler(400, sampler="hmc", fermions="iterative"), _HYBRID - {"U"}, *_THERMAL),
    "worm": Solver(_sampler(8000, sampler="worm"), _LOCAL | {"spin", "U", "V"}, *_THERMAL),
    "lang-firsov": Solver(_sampler(10000, sampler="lang-firsov"), _LOCAL, *_THERMAL),
    "samplers": Solver(_sampler(1500), _LOCAL | {"spin", "U"}, Size((4, 10)), (0.1, 3.0)),
    "polaron": Solver(_polaron(1), _INFINITE, Size(None, 1e4), (0.4, 5.0)),
    "pair": Solver(_polaron(2), _INFINITE, Size(None, 1e2), (0.8, 5.0)),
    "theory": Solver(_theory, FEATURES - {"U", "V"}, Size(None), (0.3, 4.0)),
}


def _scaled(value, scale, key=""):
    """With all energies multiplied."""
    if isinstance(value, dict):
        return {name: _scaled(entry, scale, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [_scaled(entry, scale, key) for entry in value]
    return float(f"{value * scale:.9g}") if key in _ENERGIES else value


def _in_any_unit(dice, job):
    unit = dice.pick([None, None, "eV", "meV"])
    usual = {None: dice.pick([1.0, 1.0, 1e-3, 0.03, 40.0, 1e3]), "eV": dice.pick([0.02, 0.3, 2.5]), "meV": 150.0}
    job = _scaled(job, usual[unit])
    if unit:
        job["model"]["unit"] = unit
    if dice.chance(0.2):
        job["model"]["lattice_constant"] = dice.uniform(2, 8)
    for table in job.values():
        if "beta" in table:
            table["beta"] = float(f"{table['beta'] / usual[unit]:.6g}")
            if dice.chance(0.5):
                table["temperature"] = short(1 / (table.pop("beta") * BOLTZMANN.get(unit, 1.0)))
    return job


def _as_measured(dice, draft, job):
    """Gives the hopping as a mass, and the density in the units of an experiment, where the job has its units."""
    model = job["model"]
    if "unit" in model and has_plain_band(model) and dice.chance(0.4):
        spacing = model.setdefault("lattice_constant", dice.uniform(2, 8))
        curvature = 2 * model.pop("hopping") * NAMED_CURVATURES.get(model.get("lattice"), 1.0)
        model["effective_mass"] = short(KINETIC * PER_EV[model["unit"]] / (curvature * spacing**2))
    for table in job.values():
        if "density" in table and dice.chance(0.5):
            per_cell = table.pop("density") * draft.orbitals
            if "lattice_constant" in model:
                table["carriers"] = float(f"{per_cell / cell_volume(model, draft.dimensions):.6g}")
            else:
                table["electrons_per_cell"] = float(f"{per_cell:.6g}")
    return job


def cell_volume(model, dimensions):
    """In cm³, cm² or cm."""
    is_hexagonal = model.get("lattice") in NAMED_CURVATURES
    size = abs(np.linalg.det(model["cell"]["vectors"])) if "cell" in model else math.sqrt(3) / 2 if is_hexagonal else 1
    return float(size) * (1e-8 * model["lattice_constant"]) ** dimensions


def draw_job(solver, seed, size=None, recipe=None):
    """The job of this solver, seed and size. One in twenty ignores what the solver takes, to try its refusals."""
    dice, recipe = Dice(seed, zlib.crc32(solver.encode())), recipe or SOLVERS[solver]
    size, features = size or recipe.size, FEATURES if dice.chance(0.05) else recipe.features
    for _ in range(10_000):
        sites = size.sites and dice.whole(*size.sites)
        draft = draw_model(dice, features, sites, recipe.frequencies, recipe.is_ladder)
        if sites and not size.sites[0] <= draft.sites <= size.sites[1]:
            continue
        if sites and draft.cells == 1 and dice.chance(0.8):  # they fit most easily, and would crowd out the rest
            continue
        if tables := recipe.tables(dice, draft, size):
            restate_strengths(dice, draft)
            return _as_measured(dice.aside(), draft, _in_any_unit(dice, {"model": draft.table, **tables}))
    raise ValueError(f"No job of {solver} has the size {size}.")
