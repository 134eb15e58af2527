"""`holstein slurm` writes a batch script that is sized from the estimate."""

import logging
import math
import re
import shlex
import subprocess
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from ..runtime import checks, threads
from ..runtime.errors import InputError
from ..runtime.memory import MIB, size_text
from . import slurm
from .estimates import estimate_for, node_memory
from .job import Tables
from .scan import checked_jobs

log = logging.getLogger(__name__)

_USABLE = 0.9  # of a node's nominal memory: SLURM keeps some for the system, and refuses a job that asks for it
_HEADROOM = 1.3  # of memory, since the estimate is good to 25%
_MOST_NODES = 4096
_PROCESS_MANAGERS = {"Open MPI": "pmix", "MPICH": "pmi2"}
_PROMPT = "\n# Load your site's MPI and PETSc modules here.\n"
_SEAL = "# holstein slurm keeps your lines above when it writes this file again. The checksum of the rest is "
_PARTS = re.compile(rf"(?P<head>#!.*\n(?:#SBATCH .*\n)*)(?P<setup>(?s:.*?)){_SEAL}.*\n(?P<tail>(?s:.*))")


@dataclass(frozen=True)
class Request:
    job: Path
    result: Path
    assignments: list[str]
    node_memory: float
    seconds: float | None
    nodes: int | None
    ranks_per_node: int | None
    threads: int | None
    array: int | None
    launcher: str
    mpi: str | None
    requeue: bool
    name: str | None
    partition: str | None
    account: str | None


def _directive_text(option: str, text: str) -> str:
    """Quote a text for sbatch, which reads these lines itself and expands nothing."""
    if not text.isprintable():
        raise checks.reject(f"--{option}", text, "a batch script cannot hold a line break or control character there")
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


class _Layout(NamedTuple):
    """The ranks of one node, with their threads and the memory that they share."""

    ranks: int
    threads: int
    memory: float  # what is usable


def _node(partition: str | None) -> slurm.Node:
    if found := slurm.smallest_node(partition):
        return found
    domains = len(list(Path("/sys/devices/system/node").glob("node[0-9]*")))
    found = slurm.Node(psutil.cpu_count(logical=False) or 1, node_memory(math.inf), domains or 1)
    log.warning(
        "SLURM does not describe the partition, so the size of a node is a guess from this machine: "
        "%d cores and %s. Give --ranks-per-node and --memory.", found.cores, size_text(found.memory),
    )  # fmt: skip
    return found


def _layout(tables: Tables, request: Request) -> _Layout:
    """Return the user's layout of a node, else that of the partition, else this machine's.

    ED gets one rank for each NUMA domain, whose threads then share their rows. Markov chains share nothing.
    """
    ranks, memory, each = request.ranks_per_node, request.node_memory, request.threads
    if ranks is None or memory == math.inf:
        node = _node(request.partition)
        if ranks is None:
            is_ed = "ed" in tables
            each = each or (max(node.cores // node.domains, 1) if is_ed else 1)
            ranks = max(node.cores // each, 1)
        memory = node.memory if memory == math.inf else memory
    return _Layout(checks.integer("--ranks-per-node", ranks, 1), each or 1, _USABLE * memory)


def _size(tables: Tables, request: Request, node: _Layout) -> tuple[int, dict[str, Any]]:
    """Return the fewest nodes that hold the job, in steps of about a quarter, and the estimate for them."""
    per_node, memory = node.ranks, node.memory / node.ranks / _HEADROOM
    nodes = 1 if request.nodes is None else checks.integer("--nodes", request.nodes, 1, _MOST_NODES)
    jobs, needed = checked_jobs(tables), math.inf
    while not (figures := estimate_for(jobs, nodes * per_node, memory))["fits"]:
        needed, earlier = figures["memory_per_rank_bytes"], needed
        helps = nodes < _MOST_NODES and (needed < 0.999 * earlier or nodes < 8)
        if request.nodes or not helps:
            more = "--nodes or --memory" if request.nodes and "ed" in tables else "--memory"
            raise InputError(
                f"On {nodes} node(s) each rank needs {size_text(needed)} and has {size_text(memory)}. "
                f"Raise {more}{', or lower --ranks-per-node' if per_node > 1 else ''}."
            )
        nodes = math.ceil(1.25 * nodes)
    return nodes, figures


def _placed(tables: Tables, request: Request) -> tuple[_Layout, int, dict[str, Any]]:
    """Return the layout of a node and what `_size` does. Unless the user has chosen, fewer ranks get more memory."""
    node = _layout(tables, request)
    while True:
        try:
            with threads.using(node.threads):
                return node, *_size(tables, request, node)
        except InputError:
            if request.ranks_per_node or node.ranks == 1:
                raise
            node = node._replace(ranks=node.ranks // 2)


def _process_manager(wanted: str | None) -> list[str]:
    """Return the option of srun for the MPI library in use. An unknown library gets the site's default."""
    code = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
    library = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, errors="replace").stdout
    usual = next(
        (kind for name, kind in _PROCESS_MANAGERS.items() if library.startswith(name) and "CRAY" not in library), None
    )
    if wanted and usual == "pmi2" and wanted.startswith("pmix"):
        log.warning(
            "mpi4py loads MPICH, which aborts under --mpi=%s unless it was built for that. Use --mpi pmi2.", wanted
        )
    return [f"--mpi={kind}"] if (kind := wanted or usual) else []


def _command(request: Request, ranks: int) -> list[str]:
    """Return the command with absolute paths: it may be submitted from elsewhere, and no name passes for an option."""
    holstein = [sys.executable, "-m", "holstein_hpc"]
    words = [*holstein, "launch", "--requeue"] if request.requeue else [*holstein, "launch"]
    if request.mpi or request.launcher == "srun":
        words += ["srun", *_process_manager(request.mpi)]
    else:
        words.append(request.launcher)
    words += ["-n", str(ranks), *holstein, "run", str(request.job.absolute()), "-o", str(request.result.absolute())]
    return [*words, "--time-limit", "slurm", *(f"--set={assignment}" for assignment in request.assignments)]


def _quoted(word: str) -> str:
    """Quote a word for bash, on one line: sbatch would take what follows a line break for a directive."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in word.encode(errors="surrogateescape")) + "'"


def _joined(head: str, setup: str, tail: str) -> str:
    checksum = zlib.crc32((head + tail).encode(errors="surrogateescape"))
    return f"{head}{setup}{_SEAL}{checksum:08x}.\n{tail}"


def setup_of(text: str) -> str | None:
    """Return the user's lines in a script of ours, or None for any other text and if the rest has been changed."""
    parts = _PARTS.match(text)
    return parts["setup"] if parts and _joined(**parts.groupdict()) == text else None


def script(tables: Tables, request: Request, setup: str | None = None) -> str:
    """Return a script that runs the user's `setup`, stops before its time limit, and requeues itself until done."""
    node, nodes, figures = _placed(tables, request)
    for error in figures["errors"]:
        log.warning("A point will fail: %s", error)
    tasks = 1 if request.array is None else checks.integer("--array", request.array, 1, figures["points"])
    ample = max(3 * figures["seconds"], 1.5 * figures["seconds_range"][1])
    seconds = request.seconds or min(max(ample / tasks, 600), 86400)
    memory = node.memory if figures["grows"] else _HEADROOM * node.ranks * figures["memory_per_rank_bytes"]
    texts = {"job-name": request.name or "".join(filter(str.isprintable, request.job.stem))}
    texts |= {option: text for option in ("partition", "account") if (text := getattr(request, option))}
    directives = [f"--{option}={_directive_text(option, text)}" for option, text in texts.items()]
    directives += [f"--nodes={nodes}", f"--ntasks-per-node={node.ranks}", f"--cpus-per-task={node.threads}"]
    directives.append(f"--mem={math.ceil(memory / MIB)}M")
    directives.append("--hint=nomultithread")  # or two ranks may get the two threads of one core
    directives.append(f"--time={math.ceil(seconds / 60) if seconds < math.inf else 'UNLIMITED'}")
    directives.append(f"--signal=B:USR1@{slurm.saving_margin(seconds):.0f}")
    directives += ["--requeue" if request.requeue else "--no-requeue", "--open-mode=append"]
    command = " ".join(map(_quoted, _command(request, nodes * node.ranks)))
    if tasks > 1:
        directives.append(f"--array=0-{tasks - 1}")
        command += f' --part "$SLURM_ARRAY_TASK_ID/{tasks}"'
    head = ["#!/bin/bash", *(f"#SBATCH {directive}" for directive in directives)]
    tail = [
        f'export PATH={_quoted(str(Path(sys.executable).parent))}:"$PATH"',
        "# `launch` traps SLURM's signals, warns the ranks, and waits for them to save.",
        f"exec {command}",
    ]
    return _joined("\n".join(head) + "\n", setup or _PROMPT, "\n".join(tail) + "\n")
