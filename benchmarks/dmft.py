"""DMFT at a density: whole commands, and whether the stated errors cover the true ones."""

import tempfile
from pathlib import Path

import numpy as np
import tomli_w

from holstein_hpc import Holstein, load, theory
from holstein_hpc.greens import uneven

from .timing import MIB, Rows, measured, whole_job

_METAL = {"dimensions": 2, "spinful": True, "omega0": 1.0, "g": 1.0}
_JOBS = {
    "spinless": ({"dimensions": 2, "omega0": 0.8, "polaron_energy": 2.4}, {"beta": 50.0, "density": 0.1}),
    "with spin": (_METAL, {"beta": 4.0, "density": 0.6}),
}
_CASES, _FINE = 9, 0.003


def dmft() -> Rows:
    """Two jobs on the square lattice, on one core, two threads and two ranks. The targets are 5 s and 15 s."""
    rows = []
    for name, (model, keys) in _JOBS.items():
        job = {"model": model, "theory": keys | {"method": "dmft"}}
        ways = [[whole_job(job, ranks, (), threads) for ranks, threads in ((1, 1), (1, 2), (2, 1))] for _ in range(2)]
        one, threads, ranks = (min(run.seconds for run in runs) for runs in zip(*ways, strict=True))
        run = ways[-1][1]
        rows.append(
            {"job": name, "s on one core": one, "on two threads": threads, "on two ranks": ranks}
            | {"MiB": run.peak_bytes / MIB, "error of Σ": run.output.theory.self_energy_error}
        )
    return rows


def resistivity() -> Rows:
    """ρ(T) of the job with spin at 20 temperatures, on one core and on two ranks. The target is 5 minutes."""
    keys = {"method": "dmft", "density": 0.6, "conductivity": True}
    job = {"model": _METAL, "theory": keys, "scan": {"theory.temperature": np.geomspace(0.02, 1, 20).round(4).tolist()}}
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(job))
        for ranks in (1, 2):
            words = ["holstein", "run", Path(folder, "job.toml"), "-o", Path(folder, str(ranks)), "--threads=1"]
            seconds.append(measured(["mpirun", "-n", ranks, *words]).seconds)
        results = [load(path).theory for path in Path(folder, "2").glob("*.h5")]
    errors = [result.conductivity.dc_error / result.conductivity.dc for result in results]
    row = {"s on two ranks": seconds[1], "over one core": seconds[0] / seconds[1], "largest error of ρ": max(errors)}
    return [row | {"warnings": sum(len(result.warnings) for result in results)}]


def dmft_coverage() -> Rows:
    """The change from the default tolerance to a far lower one, over the stated error. Many have spin at T ≈ ω0/4."""
    rows, random = [], np.random.default_rng(2027)
    for case in range(_CASES):
        spinful, omega0 = case % 3 > 0, round(random.uniform(0.6, 1.6), 2)
        lattice = str(random.choice(["square", "cubic", "triangular", "honeycomb"]))
        model = {
            "lattice": lattice,
            "omega0": omega0,
            "polaron_energy": round(random.uniform(0.5, 1.1 if spinful else 2.5), 2),
        }
        model |= {"spinful": True, "hubbard_u": float(random.choice([-1, 0, 0, 3]))} if spinful else {}
        beta = round((random.uniform(3, 5) if case % 4 else random.uniform(8, 30)) / omega0, 2)
        keys = {"density": round(random.uniform(0.1, 0.45) * (1 + spinful), 2), "beta": beta, "conductivity": True}
        usual, fine = (theory.solve(Holstein(**model), "dmft", tolerance=aim, **keys) for aim in (None, _FINE))
        changes = {
            "Σ": np.abs(usual.matsubara_self_energy - fine.matsubara_self_energy).max() / usual.self_energy_error,
            "σ(0)": abs(usual.conductivity.dc - fine.conductivity.dc) / usual.conductivity.dc_error,
        }
        for name in ("mu", "kinetic_energy", "double_occupancy", "fermi_weight"):
            if error := getattr(usual, f"{name}_error"):
                changes[name] = abs(getattr(usual, name) - getattr(fine, name)) / error
        shift = np.interp(usual.omega, fine.omega, fine.mu - fine.hartree - fine.self_energy[0])
        green = 1 / (usual.omega + 1j * usual.broadening + shift - usual.bare_bands[..., None])
        difference = usual.a + green.imag.mean(axis=1) / np.pi
        changes["A"] = float(np.max(np.abs(difference) @ uneven.widths(usual.omega) / usual.spectrum_error))
        rows.append(model | keys | changes | {"warnings": len(usual.warnings)})
        print(rows[-1], flush=True)
    return rows
