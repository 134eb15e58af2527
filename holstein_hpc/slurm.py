"""`holstein slurm`: a batch script sized from the estimate."""

import math
import os
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import checks
from .errors import InputError
from .job import Tables
from .memory import MIB, size_text
from .reports.estimate import estimate_for, node_memory

_HEADROOM = 1.3  # of memory, since the estimate is good to 25%
_MOST_NODES = 4096


@dataclass(frozen=True)
class Request:
    job: Path
    result: Path
    assignments: list[str]
    node_memory: float
    seconds: float | None
    nodes: int | None
    ranks_per_node: int | None
    array: int | None
    launcher: str
    name: str | None
    partition: str | None
    account: str | None


def _directive_text(option: str, text: str) -> str:
    """Quoted for sbatch, which reads these lines itself and expands nothing."""
    if not text.isprintable():
        raise checks.reject(f"--{option}", text, "a batch script cannot hold a line break or control character there")
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _size(tables: Tables, request: Request, per_node: int) -> tuple[int, dict[str, Any]]:
    """The fewest nodes that hold the job, in steps of about a quarter."""
    memory = node_memory(request.node_memory) / per_node / _HEADROOM
    nodes = 1 if request.nodes is None else checks.integer("--nodes", request.nodes, 1, _MOST_NODES)
    while not (figures := estimate_for(tables, nodes * per_node, memory))["fits"]:
        if request.nodes or nodes >= _MOST_NODES:
            raise InputError(
                f"On {nodes} node(s) each rank needs {size_text(figures['memory_per_rank_bytes'])} and has "
                f"{size_text(memory)}. Raise --nodes or --memory, or lower --ranks-per-node."
            )
        nodes = math.ceil(1.25 * nodes)
    return nodes, figures


def script(tables: Tables, request: Request) -> str:
    """It stops shortly before its time limit and requeues itself until the job is done."""
    per_node = (os.cpu_count() or 1) if request.ranks_per_node is None else request.ranks_per_node
    nodes, figures = _size(tables, request, checks.integer("--ranks-per-node", per_node, 1))
    tasks = 1 if request.array is None else checks.integer("--array", request.array, 1, figures["points"])
    seconds = request.seconds or min(max(3 * figures["seconds"] / tasks, 600), 86400)
    memory = (
        node_memory(request.node_memory)
        if figures["grows"]
        else _HEADROOM * per_node * figures["memory_per_rank_bytes"]
    )
    texts = {"job-name": request.name or "".join(filter(str.isprintable, request.job.stem))}
    texts |= {option: text for option in ("partition", "account") if (text := getattr(request, option))}
    directives = [f"--{option}={_directive_text(option, text)}" for option, text in texts.items()]
    directives += [f"--nodes={nodes}", f"--ntasks-per-node={per_node}", f"--mem={math.ceil(memory / MIB)}M"]
    directives += [f"--time={math.ceil(seconds / 60)}", "--requeue", "--open-mode=append"]
    directives += [f"--array=0-{tasks - 1}"] * (tasks > 1)
    # Absolute paths: the job may be submitted from elsewhere, and a name cannot then pass for an option.
    words = [request.launcher, sys.executable, "-m", "holstein_hpc", "run", str(request.job.absolute())]
    words += [
        "-o",
        str(request.result.absolute()),
        "--time-limit",
        "slurm",
        *(f"--set={a}" for a in request.assignments),
    ]
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {directive}" for directive in directives),
        "",
        "# Load your site's MPI and PETSc modules here.",
        f'export PATH={shlex.quote(str(Path(sys.executable).parent))}:"$PATH"',
        shlex.join(words) + f' --part "$SLURM_ARRAY_TASK_ID/{tasks}"' * (tasks > 1),
        "status=$?",
        'if [ "$status" = 75 ]; then',
        '    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"',
        "fi",
        'exit "$status"',
    ]
    return "\n".join(lines) + "\n"
