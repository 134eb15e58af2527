"""The random jobs cover the whole of [model], and are jobs that the package reads."""

import inspect
import tomllib

import pytest
import tomli_w

from holstein_hpc import Holstein, InputError
from holstein_hpc.model import branches
from holstein_hpc.model.hamiltonian import Term
from holstein_hpc.model.lattices import LATTICES
from holstein_hpc.workflow import solvers
from holstein_hpc.workflow.job import Job

from .random_jobs import SOLVERS, Size, draw_job
from .random_models import EXEMPT


def keys_of(tables):
    return {key for table in tables for key in table}


def test_every_key_of_the_model_is_drawn_or_exempt():
    models = [draw_job(solver, seed)["model"] for solver in ("ed-cutoff", "theory") for seed in range(400)]
    keys = {name.rstrip("_") for name in inspect.signature(Holstein).parameters}
    assert keys_of(models) == keys - EXEMPT.keys()
    assert EXEMPT.keys() <= keys
    assert keys_of(branch for model in models for branch in model.get("phonons", [])) == set(branches.KEYS)
    assert {model.get("lattice") for model in models} == {None, *LATTICES}
    assert {str(model.get("coupling", "site")) for model in models} > set(branches.COUPLINGS)
    cells = [model["cell"] for model in models if "cell" in model]
    assert keys_of(cells) == {"vectors", "orbitals", "energies", "bonds"}
    assert {len(cell["vectors"]) for cell in cells} == {len(cell["orbitals"]) for cell in cells} == {1, 2, 3}


def test_most_jobs_are_accepted_and_together_they_have_every_term_and_solver():
    terms, tables = set(), set()
    for solver in SOLVERS:
        accepted = 0
        for seed in range(8):
            job = draw_job(solver, seed)
            assert tomllib.loads(tomli_w.dumps(job)) == job == draw_job(solver, seed)
            try:
                terms |= Job.from_tables(job).model.hamiltonian.terms
            except InputError:
                continue
            accepted, tables = accepted + 1, tables | job.keys()
        assert accepted >= 5, solver
    assert terms == set(Term)
    assert tables == {"model", *(name for name, solver in solvers.SOLVERS.items() if not solver.source)}


@pytest.mark.parametrize("solver", ["mps", "hmc", "worm"])
def test_the_size_is_a_parameter(solver):
    assert 60 <= Job.from_tables(draw_job(solver, 0, Size((60, 80)))).model.volume <= 80
