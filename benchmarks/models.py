"""Other lattices and other phonons, beside the plain model and beside other codes."""

import functools

import numpy as np

from holstein_hpc import Holstein, polaron
from holstein_hpc.ed.basis import counting
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.product.choice import start_engine
from holstein_hpc.ed.product.operators import Assembled, MatrixFree
from holstein_hpc.qmc.determinant.hmc import integrate
from holstein_hpc.qmc.hybrid import HybridMonteCarlo
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.runtime.memory import MIB
from holstein_hpc.runtime.parallel import Alone

from .timing import Rows, in_turns, whole_job, with_ggce, with_quspin


def _sector(model: Holstein, electrons: int, cutoff: int) -> tuple[Sector, int]:
    sector = Sector(model, (electrons,), 0, PhononSpace(PhononBasis.for_cutoff(model, cutoff), Alone()))
    return sector, counting.sector_dimension(model, (electrons,), cutoff, 0)


def model_step() -> Rows:
    """ns a state of a Chebyshev step with five electrons on ten sites, in sectors of 4 to 8 million states."""
    cases = {
        "ring": ({"sites": 10}, 12),
        "tilted square": ({"sites": [[3, 1], [-1, 3]], "lattice": "square"}, 12),
        "dispersion": ({"sites": 10, "phonon_hopping": 0.1}, 12),
        "range": ({"sites": 10, "coupling_range": [0.35]}, 12),
        "second branch": ({"sites": 10, "phonons": [{"omega0": 1.0, "g": 0.5}]}, 6),
    }
    contenders, states = {}, {}
    for name, (keys, cutoff) in cases.items():
        sector, states[name] = _sector(Holstein(omega0=0.4, g=2.0, **keys), 5, cutoff)
        contenders[name] = functools.partial(MatrixFree(sector).step, *np.ones((2, sector.size)), 0.1, 0.2, 0)
    times = {name: 1e9 * seconds / states[name] for name, seconds in in_turns(contenders, 15).items()}
    return [{"model": name, "ns": time, "ratio": time / times["ring"]} for name, time in times.items()]


def neighbour_step() -> Rows:
    """A Chebyshev step with V over one without: with short rows, with long ones, and with spin."""
    rows = []
    for sites, filling, cutoff in ((10, (4,), 12), (14, (7,), 6), (8, (3, 3), 7)):
        steps = {}
        for v in (0.0, 1.0):
            model = Holstein(sites, 0.4, g=2.0, spinful=len(filling) > 1, hubbard_v=v).hamiltonian
            sector = Sector(model, filling, 0, PhononSpace(PhononBasis.for_cutoff(model, cutoff), Alone()))
            steps[f"V = {v}"] = functools.partial(MatrixFree(sector).step, *np.ones((2, sector.size)), 0.1, 0.2, 0)
        without, with_v = in_turns(steps, 25).values()
        rows.append({"sites": sites, "electrons": counting.described(filling), "ratio": with_v / without})
    return rows


def bond_step() -> Rows:
    """ns a state with the `bond` coupling on a half-filled ring of 8: matrix-free, and with PETSc's matrix."""
    sector, states = _sector(Holstein(8, 2.0, g=0.3, coupling="bond"), 4, 10)
    operators = {"matrix-free": MatrixFree(sector), "assembled": Assembled(sector, start_engine("petsc", Alone()))}
    steps = {
        name: functools.partial(one.step, *np.ones((2, sector.size)), 0.1, 0.2, 0) for name, one in operators.items()
    }
    row = {name: 1e9 * seconds / states for name, seconds in in_turns(steps, 9).items()}
    return [row | {"ratio": row["assembled"] / row["matrix-free"]}]


def _trajectories(models: dict[str, Holstein]) -> Rows:
    """Whole updates at the tuned step, global moves included; and five steps alone."""
    updates, steps, settings = {}, {}, QMCSettings(5.0, 64, density=1.0, seed=1, fermions="dense")
    for name, model in models.items():
        sampler = HybridMonteCarlo(model, settings, Alone(), 0)
        sampler.restart(model.half_filling_mu)
        for _ in range(30):
            sampler._update(0, tuning=True)
        u, action = sampler._chains[0].u, sampler._action
        updates[name] = lambda sampler=sampler: [sampler._update(0, tuning=False) for _ in range(3)]
        steps[name] = functools.partial(integrate, action, u, np.random.default_rng(1).standard_normal(u.shape), 0.1, 5)
    whole, part, first = in_turns(updates, 5), in_turns(steps, 9), next(iter(models))
    return [
        {
            "model": name,
            "ms": 1e3 * whole[name] / 3,
            "ratio": whole[name] / whole[first],
            "a step": part[name] / part[first],
        }
        for name in models
    ]


def model_trajectory() -> Rows:
    """A trajectory at half filling with spin, ω0 = 1 and β = 5. Each pair is compared with its first."""
    plain = {"omega0": 1.0, "g": 1.0, "spinful": True, "lattice": "square"}
    lattices = {"16×8": Holstein([16, 8], **plain), "honeycomb": Holstein(8, **plain | {"lattice": "honeycomb"})}
    couplings = {"8×8": Holstein(8, **plain), "8×8, bond": Holstein(8, **plain | {"coupling": "bond", "g": 0.35})}
    return _trajectories(lattices) + _trajectories(couplings)


def _beside_quspin(keys: dict, electrons: list[int], cutoff: int) -> dict:
    """The ground state, from all sectors and from its own alone. Our runs stand before and after QuSpin's."""
    model, settings = Holstein(**keys), {"max_phonons": cutoff, "moments": 0}
    settings["electrons"] = electrons if model.spinful else electrons[0]
    ours = [whole_job({"model": keys, "ed": settings}) for _ in range(2)]
    theirs = with_quspin(model, electrons, cutoff)
    every = min([*ours, whole_job({"model": keys, "ed": settings})], key=lambda run: run.seconds)
    one = whole_job({"model": keys, "ed": settings | {"momentum": int(every.output.ed.ground_momenta[0])}})
    assert abs(float(theirs.output.split()[-1]) - every.output.ed.energy) < 1e-6
    row = {"M": cutoff, "all sectors": every.seconds, "one sector": one.seconds, "QuSpin": theirs.seconds}
    row |= {"ratio": theirs.seconds / every.seconds, "ratio for one": theirs.seconds / one.seconds}
    return row | {"MiB": every.peak_bytes / MIB, "QuSpin's MiB": theirs.peak_bytes / MIB}


def model_quspin() -> Rows:
    """Whole commands at half filling: the tilted square of 8 with spin and U = 4, and the ring of 8 with `bond`."""
    tilted = {
        "lattice": "square",
        "sites": [[2, 2], [-2, 2]],
        "omega0": 1.0,
        "g": 0.7,
        "spinful": True,
        "hubbard_u": 4.0,
    }
    ring = {"sites": 8, "omega0": 1.0, "g": 0.5, "coupling": "bond"}
    return [{"model": "tilted"} | _beside_quspin(tilted, [4, 4], 5), {"model": "bond"} | _beside_quspin(ring, [4], 12)]


def peierls_peers() -> Rows:
    """The Peierls polaron's E(0) to 1e-4 at ω0 = 3, g = 0.4, start-up aside. GGCE has about the least cloud."""
    model, exact = Holstein(omega0=3.0, g=0.4, coupling="peierls"), -2.689922162
    solve = functools.partial(polaron.solve, model, k=[0.0], tolerance=1e-4, moments=0)
    energy, seconds = solve().energy[0], in_turns({"ours": solve}, 7)["ours"]
    theirs, their_energy = with_ggce("Peierls", 3.0, 1.2, 4, 5, -2.75, -2.65)
    return [
        {"code": "polaron", "s": seconds, "miss": energy - exact},
        {"code": "GGCE", "s": theirs, "miss": their_energy - exact, "ratio": theirs / seconds},
    ]
