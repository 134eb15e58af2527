"""The job file: its TOML is read, changed and checked, and becomes frozen dataclasses."""

import dataclasses
import itertools
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ..formats.text import read_text
from ..model import Holstein, carriers, momenta
from ..model.units import Units
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.formatting import unit_text
from ..runtime.keys import Table
from ..runtime.records import ENERGY
from .solvers import SOLVERS

Tables = dict[str, dict[str, Any]]
Changes = Mapping[str, Any]  # by "table.key"

TABLES: dict[str, type[Table]] = {"model": Holstein, **{name: solver.settings for name, solver in SOLVERS.items()}}
COUPLINGS = ("model.lambda", "model.g", "model.polaron_energy", "model.alpha")
_CELL = "model.cell"  # the one key that is a table itself
_STAND_INS = {name: solver.settings.stand_ins for name, solver in SOLVERS.items()}
_ALTERNATIVES = [("model.boundary", "model.twist")] + [  # a change of one key ousts the others of its group
    tuple(f"{name}.{key}" for key in table.keys if _STAND_INS.get(name, {}).get(key, key) in group)
    for name, table in TABLES.items()
    for group in (*table.exactly_one, *table.at_most_one, ("beta",))
]
_MOST_POINTS = 10_000

# What papers and other codes call our keys. A key with no table belongs to the table in which the word stood.
_OTHER_NAMES = {
    "beta": "inverse_temperature",
    "temperature": "temp kt kelvin",
    "model.unit": "units energy_unit",
    "model.lattice_constant": "a lattice_spacing",
    "model.hubbard_u": "u hubbard hubbardu",
    "model.hubbard_v": "v v1 hubbardv",
    "model.sites": "l lx ly lz size length nsites n_sites num_sites",
    "model.hopping": "t t1 t0",
    "model.next_hopping": "tp t2 tprime t_prime",
    "model.omega0": "omega w0 w omega_0 frequency phonon_frequency",
    "model.polaron_energy": "ep e_p",
    "model.lambda": "lam lambda_ lmbda",
    "model.effective_mass": "mass m_eff meff mstar m_star",
    "model.permittivities": "permittivity epsilon eps eps_inf epsilon_inf eps0 epsilon0 dielectric_constant",
    "model.dimensions": "d dim dimension",
    "model.spinful": "spin",
    "model.boundary": "bc pbc boundary_condition",
    "qmc.samples": "sweeps sweep nsweeps n_sweeps nsweep steps measurements updates n_updates trajectories",
    "qmc.warmup": "thermalization thermalisation equilibration burnin burn_in n_therm warmup_sweeps",
    "qmc.density": "filling rho",
    "carriers": "carrier_density carrier_concentration concentration doping n2d n3d",
    "conductivity": "resistivity resistance mobility transport optical_conductivity",
    "qmc.mu": "chemical_potential",
    "qmc.dtau": "delta_tau deltatau dt",
    "qmc.bins": "nbins n_bins nbin",
    "electrons": "ne n_e nel n_electrons particles",
    "mps.bond_dimension": "chi chi_max maxdim bond_dim",
    "mps.resolution": "sigma",
    "theory.broadening": "eta",
    "ed.max_phonons": "m cutoff nph n_ph nmax phonon_cutoff",
}
_OURS = {name: key for key, names in _OTHER_NAMES.items() for name in names.split()}


@dataclass(frozen=True)
class Job:
    model: Holstein
    coupling: tuple[str, Any]  # as the user gave it
    settings: dict[str, Any]  # of each solver that it uses, in the order in which they run
    stand_ins: Tables = dataclasses.field(default_factory=dict)  # such as `temperature`, as the user gave them

    @classmethod
    def from_tables(cls, tables: Tables, is_stored: bool = False) -> "Job":
        """A stored job has run already, so it opens even if a solver would refuse a new one like it."""
        starters = [name for name, solver in SOLVERS.items() if not solver.source]
        if "model" not in tables or not tables.keys() & starters:
            raise InputError(f"A job needs a [model] table, and one or more of [{'], ['.join(starters)}].")
        settings: dict[str, Any] = {}
        mistakes = []
        for name in (name for name in TABLES if name in tables):
            try:
                settings[name] = build(name, tables[name], _units(tables), settings.get("model"))
            except InputError as mistake:
                mistakes.append(mistake)
        unsound, model = tables.keys() - settings.keys(), settings.pop("model", None)
        if model and not is_stored:
            for name, part in settings.items():
                if SOLVERS[name].source not in unsound:
                    mistakes += part.refusals(model.hamiltonian, settings)
        checks.refuse(mistakes)
        assert model is not None
        for name, part in settings.items():
            if isinstance(k := getattr(part, "k", None), tuple) and "G" in k:
                settings[name] = dataclasses.replace(part, k=momenta.with_gamma(k, model.hamiltonian.unit_cell))
        strength = next((key for key in tables["model"] if f"model.{key}" in COUPLINGS), "permittivities")
        value = model.permittivities if strength == "permittivities" else float(tables["model"][strength])
        stand_ins = {name: part.given_stand_ins(tables[name]) for name, part in settings.items()}
        return cls(model, (strength, value), settings, stand_ins)

    def completed(self, ranks: int, earlier: "Job | None") -> "Job":
        """Fills in every default. A resumed job keeps those that it began with."""
        before = earlier.settings if earlier else {}
        settings = {
            name: part.completed(self.model.hamiltonian, ranks, before.get(name))
            for name, part in self.settings.items()
        }
        return dataclasses.replace(self, settings=settings)

    def extends(self, dotted: str, earlier: Any) -> bool:
        table, _, key = dotted.partition(".")
        return table in self.settings and self.settings[table].extends(key, earlier)

    @classmethod
    def from_toml(cls, text: str) -> "Job":
        """Reads the job that a result has stored."""
        return cls.from_tables(parse(text), is_stored=True)

    def tables(self) -> Tables:
        """Returns the job as a file would give it, with every default filled in."""
        parts = {"model": self.model.table() | dict([self.coupling])}
        parts |= {name: dataclasses.asdict(part) for name, part in self.settings.items()}
        for name, given in self.stand_ins.items():
            parts[name] |= dict.fromkeys(_STAND_INS[name][key] for key in given) | given
        return {name: {k: v for k, v in table.items() if v is not None} for name, table in parts.items()}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.tables())

    def differences(self, other: "Job") -> dict[str, tuple[Any, Any]]:
        """Returns both values of each "table.key" that differs. None stands for an absent key."""
        mine, theirs = flatten(self.tables()), flatten(other.tables())
        return {key: (mine.get(key), theirs.get(key)) for key in mine | theirs if mine.get(key) != theirs.get(key)}


def _units(tables: Tables) -> Units:
    """Returns the unit of energy, even of a model that has mistakes."""
    with suppress(InputError):
        model = tables.get("model", {})
        return Units.checked(model.get("unit", "eV" if "wannier" in model else None), None)
    return Units()


def build(table: str, values: Mapping[str, Any], units: Units | None = None, model: Holstein | None = None) -> Any:
    """Returns the checked dataclass of one table, or raises all its mistakes.

    Stand-ins for the density need the `model`. Where that has mistakes, such a table has only its values checked.
    """
    try:
        values = (units or Units()).with_beta(table, values)
        if values.keys() & _STAND_INS.get(table, ()):
            if model is None:
                return checks.refuse(_bad_values({table: dict(values)}))
            values = SOLVERS[table].settings.converted(model.hamiltonian, values)
    except InputError as mistake:
        checks.refuse([mistake, *_bad_values({table: dict(values)})])
    return TABLES[table].from_keys(values)


def _bad_values(tables: Tables) -> list[InputError]:
    """Returns the mistakes of the values that are wrong whatever the other keys are."""
    given = (name for name in TABLES if name in tables)
    return [mistake for name in given for mistake in TABLES[name].plain_values(tables[name], name)[1]]


def chosen_keys(tables: Tables) -> Tables:
    """Returns the tables without the keys that have their default."""

    def is_default(table: str, key: str, value: Any) -> bool:
        declared = TABLES[table].keys.get(key)
        return value is None or (declared is not None and value in (declared.default, declared.usual))

    return {
        name: {key: value for key, value in table.items() if not is_default(name, key, value)}
        for name, table in tables.items()
    }


def unit_of_key(dotted: str, energy_unit: str | None, dimensions: int | None = None) -> str:
    """Returns the declared unit of "table.key", or of a bare key. Only lengths have one without a unit of energy."""
    table, _, key = dotted.rpartition(".")
    homes = [TABLES[table]] if table in TABLES else TABLES.values()
    unit = next((home.keys[key].unit for home in homes if key in home.keys), "")
    if key == "energies":  # of [model.cell]
        unit = ENERGY
    return carriers.unit_in(dimensions) if dimensions and unit == carriers.PER_VOLUME else unit_text(unit, energy_unit)


def flatten(tables: Mapping[str, Any]) -> dict[str, Any]:
    """{"a": {"b": 1}} becomes {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for name, value in tables.items():
        inner = {f"{name}.{k}": v for k, v in flatten(value).items()} if isinstance(value, Mapping) else {name: value}
        if repeated := flat.keys() & inner.keys():
            raise InputError(f"{repeated.pop()} is given twice. Remove one.")
        flat.update(inner)
    return flat


def _hint_for(table: str, written: str) -> str:
    """Says which key an unknown one may stand for."""
    key = checks.spelling(written)
    ours = _OURS.get(key)
    if key == "n":
        ours = {"qmc": "qmc.density", "ed": "electrons", "mps": "electrons"}.get(table, "model.sites")
    if written.strip() == "T" or (key == "t" and table in ("qmc", "ed", "mps")):
        ours = "temperature"
    homes = [name for name, home in TABLES.items() if (ours or key) in home.keys]
    homes = [table] if table in homes else sorted(homes, key=lambda name: name != "qmc")
    if candidates := [f"{name}.{ours or key}" for name in homes] or ([ours] if ours else []):
        return f"did you mean {' or '.join(map(repr, candidates))}?"
    if table in TABLES:
        return checks.suggestion(key, TABLES[table].keys)
    every = [f"{name}.{known}" for name, home in TABLES.items() for known in home.keys]
    return checks.suggestion(f"{table}.{key}", every)


def _known_keys(values: Mapping[str, Any], mistakes: list[InputError] | None = None) -> dict[str, Any]:
    """Returns the values by "table.key" in lower case. Unknown keys are added to any `mistakes`, and else raised."""
    known: dict[str, Any] = {}
    unknown = [] if mistakes is None else mistakes
    for written, value in flatten(values).items():
        dotted = checks.spelling(written)
        table, _, key = dotted.partition(".")
        if not ((table in TABLES and key in TABLES[table].keys) or dotted.startswith(f"{_CELL}.")):
            hint = _hint_for(table if key else "", written.partition(".")[2] or written)
            unknown.append(InputError(f"Unknown key {written} = {value!r}: {hint}"))
        elif dotted in known:
            raise InputError(f"{dotted} is given twice, as {known[dotted]!r} and {value!r}. Remove one.")
        else:
            known[dotted] = value
    if mistakes is None:
        checks.refuse(unknown)
    return known


def normalise(document: Mapping[str, Any]) -> Tables:
    """Returns the tables with the names of their keys checked and in lower case."""
    tables: Tables = {}
    mistakes: list[InputError] = []
    for written, table in document.items():
        name = checks.spelling(written)
        if not isinstance(table, Mapping):
            if _known_keys({written: table}, mistakes):
                mistakes.append(InputError(f"{written} = {table!r} stands outside a table. Move it into one."))
        elif name not in (*TABLES, "scan"):
            mistakes.append(InputError(f"Unknown table [{written}]: {checks.suggestion(name, (*TABLES, 'scan'))}"))
        elif name in tables:
            mistakes.append(InputError(f"[{name}] is given twice. Join the two tables."))
        elif name == "scan":
            tables[name] = dict(table)
            _known_keys({key: value for key, value in table.items() if checks.spelling(key) != "points"}, mistakes)
        else:
            tables[name] = {}
            for dotted, value in _known_keys({name: table}, mistakes).items():
                _assign(tables, dotted, value)
    if mistakes:  # a key that seems to be missing may be one of the unknown ones
        checks.refuse(mistakes + _bad_values(tables))
    return tables


def _assign(tables: Tables, dotted: str, value: Any) -> None:
    name, _, key = dotted.partition(".")
    table = tables.setdefault(name, {})
    if dotted.startswith(f"{_CELL}."):  # into a copy, since the points of a scan share their tables
        earlier = table["cell"] if isinstance(table.get("cell"), Mapping) else {}
        key, value = "cell", {**earlier, key.partition(".")[2]: value}
    table[key] = value


def parse(text: str, source: object = "The job") -> Tables:
    try:
        return normalise(tomllib.loads(text.translate(str.maketrans("“”‘’", "\"\"''"))))
    except tomllib.TOMLDecodeError as error:
        number = str(error).partition("line ")[2].partition(",")[0]
        line = f" in {text.split(chr(10))[int(number) - 1].strip()[:80]!r}" if number.isdigit() else ""
        raise InputError(
            f"{source} is not valid TOML: {error}{line}. Words need quotes, numbers look like 0.5, "
            "and true and false are in lower case."
        ) from error


def read(path: Path) -> Tables:
    """Reads a job file. Wannier90's files are sought from the job's folder."""
    tables = parse(read_text(path, 2**20), path)
    if isinstance(stem := tables.get("model", {}).get("wannier"), str) and stem:
        tables["model"]["wannier"] = str(path.parent / Path(stem).expanduser())
    return tables


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Reads each "table.key=value". A value that is not TOML counts as a word."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set {assignment}: write it as table.key=value, such as model.lambda=2.")
        try:
            changes[key] = tomllib.loads(f"value = {text if 'wannier' in key.lower() else text.lower()}")["value"]
        except tomllib.TOMLDecodeError:
            try:
                changes[key] = float(text)
            except ValueError:
                changes[key] = text
    return changes


def changed(tables: Tables, changes: Changes) -> Tables:
    """Returns a copy with new values. A key ousts its alternatives, as g does lambda and polaron_energy."""
    changes = _known_keys(changes)
    ousted = {key for keys in _ALTERNATIVES if changes.keys() & keys for key in keys}
    if "open" in str(tables.get("model", {}).get("boundary")).lower():  # a twist never closes the ends
        ousted.discard("model.boundary")
    result = {name: {k: v for k, v in table.items() if f"{name}.{k}" not in ousted} for name, table in tables.items()}
    for dotted, value in changes.items():
        _assign(result, dotted, value)
    return result


def _table_of(dotted: str) -> str:
    return dotted.partition(".")[0]


def overridden(tables: Tables, changes: Changes) -> Tables:
    """This is like `changed`, but the new values also hold at every point of a scan that has their solver."""
    if "scan" not in tables or not changes:
        return changed(tables, changes)
    changes, points = _known_keys(changes), scan_points(tables)
    fixed = set(changes) | {key for keys in _ALTERNATIVES if changes.keys() & keys for key in keys}
    solvers = [set(map(_table_of, point)) for point in points]
    in_some = set.union(*solvers) - set.intersection(*solvers) - tables.keys()
    result = changed(tables, {key: value for key, value in changes.items() if _table_of(key) not in in_some})
    result["scan"] = {
        "points": [
            {key: value for key, value in point.items() if key not in fixed}
            | {key: value for key, value in changes.items() if _table_of(key) in in_some & own}
            for point, own in zip(points, solvers, strict=True)
        ]
    }
    return result


def scan_points(tables: Tables) -> list[dict[str, Any]]:
    """Returns each entry of `points` with every combination of the listed values, without repeats."""
    scan = {checks.spelling(key): value for key, value in tables["scan"].items()}
    together = scan.pop("points", [{}])
    if not (isinstance(together, list) and together and all(isinstance(point, Mapping) for point in together)):
        raise checks.reject("scan.points", together, 'give a list such as [{"model.sites" = 8}, …]')
    axes, count = _known_keys(scan), len(together)
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise checks.reject(f"scan.{key}", values, "give a list of values")
        count *= len(values)
    if count > _MOST_POINTS:
        raise InputError(f"[scan] has {count} points, more than the limit of {_MOST_POINTS}. Split it.")
    points = []
    for point, values in itertools.product(map(_known_keys, together), itertools.product(*axes.values())):
        if both := point.keys() & axes.keys():
            raise InputError(f"[scan] gives {both.pop()} both in points and as a list. Remove one.")
        points.append(point | dict(zip(axes, values, strict=True)))
    return list({repr(sorted(point.items())): point for point in points}.values())


def first_model(tables: Tables) -> Holstein:
    """Returns the model of a job, or of the first point of a scan. No solver need be named."""
    tables = changed(tables, scan_points(tables)[0]) if "scan" in tables else tables
    if "model" not in tables:
        raise InputError("This job has no [model] table. Add one.")
    return build("model", tables["model"])
