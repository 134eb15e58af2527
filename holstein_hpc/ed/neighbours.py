"""The convergence of the sectors with one electron more or fewer, in which the spectra live."""

from dataclasses import replace

import numpy as np

from ..runtime.parallel import share_out, split
from ..runtime.records import Array
from .basis import counting
from .ground import cutoffs_of, solve_sector
from .workspace import Workspace


def neighbour_energies(work: Workspace) -> dict[int, Array]:
    """By electron number, the energy at each cutoff of the sector in which free electrons lie lowest. Collective."""
    model, session = work.model, work.session
    numbers = [n for n in work.planner.neighbours if 0 < n < model.sites and model.g]
    saved = {n: session.load(work.entry("neighbour", n), session.comm) for n in numbers}
    found = {n: s["energies"] for n, s in saved.items() if s and len(s["energies"]) == len(cutoffs_of(work))}
    pending = [n for n in numbers if n not in found]
    if pending:
        groups = work.planner.for_spectra(len(pending)).groups
        owners, solved = share_out([1.0] * len(pending), groups), {}
        label = "Truncation error with one electron more and fewer"
        with split(session.comm, groups) as (index, group), session.phase(label, len(pending)):
            for electrons in (n for n, owner in zip(pending, owners, strict=True) if owner == index):
                other, name = (
                    replace(work, settings=replace(work.settings, electrons=electrons)),
                    work.entry("neighbour", electrons),
                )
                solved[electrons] = solve_sector(other, counting.free_sector(model, electrons), group, 0, name)[0]
                session.save(name, {"energies": solved[electrons]}, group)
                session.advance(1, group)
        for share in session.comm.allgather(solved):
            found |= share
    return {n: np.array(found[n]) for n in numbers}
