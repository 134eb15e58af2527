"""Imports go one way."""

import ast
import functools
import graphlib
import re

import pytest

from .support import ROOT

PACKAGE = ROOT / "holstein_hpc"
# From the bottom up. What stands on one floor does not know of each other.
FLOORS = {
    "": "runtime < linalg formats < model < greens < observables < ed qmc polaron mps theory maxent < storage "
    "< workflow < analysis < views < cli",
    "ed": "settings result < basis < product < resources < ground < spectra < thermal < zero_temperature twists "
    "< planning < solver",
    "mps": "settings result tensors < accuracy diagnostics < chain < ground < dynamics < planning < mobility < solver",
    "theory": "long_range nrg cumulant impurity checkpoints dispersion_kernels < fan_migdal < dispersion "
    "< settings solution < zone_map < meshes result "
    "< electrons dressed_green limits self_energy < methods < transport < polar planning < diagnostics dmft < solver",
    "qmc": "settings < statistics < result < walkers < determinant worm < iterative local_action < hybrid samplers "
    "< planning < control < solver",
}
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE
}


def _imports_of(module):
    """Late imports count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                choices = [(*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")]
                yield from [choice for choice in choices if choice in MODULES][:1]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "holstein_hpc" not in ast.unparse(node)


@functools.cache
def imported_by(module):
    return tuple(_imports_of(module))


def edges_within(folder):
    """Between the files and sub-folders of a folder."""
    depth = len(folder)
    pairs = ((module, other) for module in MODULES for other in imported_by(module))
    edges = {(one[depth], other[depth]) for one, other in pairs if one[:depth] == other[:depth] == folder}
    return {(user, used) for user, used in edges if used != user != "__init__"}


@pytest.mark.parametrize("folder", FLOORS)
def test_a_floor_imports_only_from_those_below_it(folder):
    height = {name: number for number, floor in enumerate(FLOORS[folder].split("<")) for name in floor.split()}
    edges = edges_within((folder,) if folder else ())
    assert len(edges) > len(height)
    assert [(user, used) for user, used in edges if height[used] >= height[user]] == []


@pytest.mark.parametrize("folder", sorted({module[:-1] for module in MODULES}), ids="/".join)
def test_no_sub_folder_is_part_of_a_cycle(folder):
    edges = edges_within(folder)
    order = list(
        graphlib.TopologicalSorter({user: {b for a, b in edges if a == user} for user, _ in edges}).static_order()
    )
    assert all(order.index(used) < order.index(user) for user, used in edges)


def test_monte_carlo_does_not_know_of_its_continuation():
    assert ("qmc", "maxent") not in edges_within(())


def test_solvers_read_the_hamiltonian_and_not_the_keys():
    """Only the functions that a user calls take a `Holstein`."""
    readers = [
        path
        for module, path in MODULES.items()
        if module[0] in ("ed", "qmc", "polaron", "mps", "theory", "maxent", "greens")
    ]
    imports = re.compile(r"import .*\bHolstein\b|model\.(holstein|branches|couplings)")
    assert {path.name for path in readers if imports.search(path.read_text())} == {"__init__.py"}


def test_no_module_is_part_of_a_cycle():
    order = graphlib.TopologicalSorter({module: set(imported_by(module)) for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_the_top_holds_little_else_than_folders():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}
