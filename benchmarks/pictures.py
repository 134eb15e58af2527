"""One picture beside the rows, from whichever benchmarks have been run."""

import json
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from holstein_hpc.views.plots import style

from .timing import Rows


def _chebyshev(axes: Axes, rows: Rows) -> None:
    names = {"single": "ours, single", "ours": "ours, double", "csr": "SciPy CSR", "aij": "PETSc AIJ"}
    for index, (key, label) in enumerate(names.items()):
        places, colour = np.arange(len(rows)) + 0.2 * index - 0.3, style.line(index)["color"]
        axes.bar(places, [row.get(key, 0) for row in rows], 0.2, label=label, color=colour)
    axes.set_xticks(range(len(rows)), [f"{row['N']}\n{row['Ne']}\n{row['M']}" for row in rows])
    axes.set(xlabel="N, Nₑ, M", ylabel="ns a state", title="One product, one core")


def _memory(axes: Axes, rows: Rows) -> None:
    rows = [row for row in rows if row.get("states", 0) > 1e5 and "," not in row["job"]]
    for index, (key, label) in enumerate({"us/state": "µs a state", "bytes/state": "bytes a state"}.items()):
        axes.errorbar([row["states"] for row in rows], [row[key] for row in rows], **style.points(index), label=label)
    axes.set(xscale="log", yscale="log", xlabel="states", title="A whole job, above a tiny one")


def _hybrid_cost(axes: Axes, rows: Rows) -> None:
    for index, (varied, fixed, value) in enumerate([("N", "beta", 8), ("beta", "N", 32)]):
        points = sorted((row[varied], row["ms"]) for row in rows if row[fixed] == value)
        axes.errorbar(
            *zip(*points, strict=True), **style.points(index), label=f"against {varied}, at {fixed} = {value}"
        )
    axes.set(xscale="log", yscale="log", xlabel="N or beta", ylabel="ms a trajectory", title="Hybrid Monte Carlo")


def draw(folder: Path) -> None:
    figure = Figure(figsize=(14, 4), layout="constrained")
    for axes, panel in zip(figure.subplots(1, 3), (_chebyshev, _memory, _hybrid_cost), strict=True):
        if (path := folder / f"{panel.__name__[1:]}.json").exists():
            panel(axes, json.loads(path.read_text()))
            axes.legend()
    figure.savefig(folder / "performance.png", dpi=110)
