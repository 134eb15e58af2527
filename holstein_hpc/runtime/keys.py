"""Each key of a job is declared once, as a field of its table.

    moments: int = key(checks.integer, 0, 2**17, default=512, extends=if_larger, help="The number of moments.")

The check of its value, the signature and docstring of the public function, and the manual's table follow from that.
The tables are plain dataclasses, since importing a library of validators would slow the start of every command.
"""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, ParamSpec, Protocol, Self, TypeVar, dataclass_transform

from . import checks
from .errors import InputError
from .memory import size_text
from .parallel import Comm
from .records import Cost
from .session import Session

UNSET: Any = None  # the default of a key that is never None once its table is checked


class Key(NamedTuple):
    """The declaration of one key. `key` explains its parts."""

    rule: Callable[[str, Any], Any]
    help: str
    default: Any = None
    required: bool = False
    usual: Any = None
    default_text: str = ""
    unit: str = ""
    extends: Callable[[Any, Any], bool] | None = None

    @property
    def stated_default(self) -> str:
        """The default as the manual states it, or "" if there is none."""
        value = self.default if self.usual is None else self.usual
        if self.default_text or value is None:
            return self.default_text
        return f'"{value}"' if isinstance(value, str) else str(checks.as_lists(value)).lower()


def key(
    check: Callable[..., Any],
    *limits: Any,
    help: str,
    default: Any = MISSING,
    required: bool = False,
    usual: Any = None,
    default_text: str = "",
    unit: str = "",
    extends: Callable[[Any, Any], bool] | None = None,
    **named_limits: Any,
) -> Any:
    """Declares a field of a `Table` as a key of the job.

    - `check`: called as check("table.key", value, *limits, **named_limits), it returns the value in its plain type.
    - `help`: sentences for the manual and the docstring. They may have links in Markdown.
    - `default`: without one the key is required. So is one with `required`, which Python lets a caller leave out.
    - `usual`: the value that a default of None comes to, unless other keys decide otherwise.
    - `default_text`: the default in words, where it depends on the model or on other keys.
    - `unit`: as in `runtime.records`, with {} for the unit of energy.
    - `extends`: whether (new value, earlier value) only asks for more of the same, so that a stored run can go on.
    """

    def rule(name: str, value: Any) -> Any:
        return check(name, value, *limits, **named_limits)

    has_default = default is not MISSING
    declared = Key(
        rule, help, default if has_default else None, required or not has_default, usual, default_text, unit, extends
    )
    return field(default=default, metadata={"key": declared})


def always(new: Any, earlier: Any) -> bool:
    return True


def if_larger(new: int | str, earlier: int | str | None) -> bool:
    """The word "auto" counts as larger than any number."""
    return isinstance(earlier, int) and (new == "auto" or int(new) > earlier)


def if_smaller(new: float, earlier: float | None) -> bool:
    return earlier is not None and 0 < new < earlier


def _temperature(name: str, value: Any) -> float:
    """Zero passes here. `Units.with_beta` refuses it for a solver that has no ground state."""
    return 0.0 if value == 0 else checks.number(name, value, above=0)


_TEMPERATURE = Key(
    _temperature,
    "The temperature, in the place of `beta`: in kelvin if the model has a `unit`, and else 1/β.",
    unit="K",
)


@dataclass_transform(frozen_default=True, field_specifiers=(key, field))
class Table:
    """A table of a job. `class Name(Table, table="name")` makes a frozen dataclass that checks its keys."""

    table_name: ClassVar[str]
    keys: ClassVar[dict[str, Key]]  # by their names in a job, where `lambda_` is "lambda"
    exactly_one: ClassVar[tuple[tuple[str, ...], ...]] = ()  # groups of keys that are alternatives
    at_most_one: ClassVar[tuple[tuple[str, ...], ...]] = ()
    _field_names: ClassVar[dict[str, str]]

    def __init_subclass__(cls, table: str = "") -> None:
        if table:
            made: Any = dataclass(frozen=True)(cls)
            declared = fields(made)
            cls.table_name = table
            cls.keys = {entry.name.rstrip("_"): entry.metadata["key"] for entry in declared}
            cls._field_names = {entry.name.rstrip("_"): entry.name for entry in declared}

    def __post_init__(self) -> None:
        given = {name: getattr(self, attribute) for name, attribute in self._field_names.items()}
        self._set(**{self._field_names[name]: value for name, value in self.checked(given).items()})
        checks.refuse(self._conflicts())
        self._derive()

    def _conflicts(self) -> Iterable[InputError]:
        """Yields the mistakes among keys that are each good by themselves."""
        return ()

    def _derive(self) -> None:
        """Sets what follows from the checked keys."""

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    @classmethod
    def from_keys(cls, values: Mapping[str, Any]) -> Self:
        """Builds the table from keys as a job spells them."""
        complete = dict.fromkeys(cls._field_names) | dict(values)
        return cls(**{cls._field_names[name]: value for name, value in complete.items()})

    @classmethod
    def checked(cls, values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        """Returns the values in their plain types, with the default for each None, or raises all their mistakes."""
        prefix = prefix or cls.table_name
        plain, mistakes = cls.plain_values(values, prefix)
        for name, value in values.items():
            if value is None and cls.keys[name].required:
                mistakes.append(InputError(f"{prefix}.{name} is missing: add it to [{prefix}]."))
        for group in (*cls.exactly_one, *cls.at_most_one):
            given = [f"{name} = {values[name]!r}" for name in group if values[name] is not None]
            if group in cls.exactly_one and len(given) != 1:
                found = " and ".join(f"{prefix}.{text}" for text in given) or "none"
                mistakes.append(InputError(f"[{prefix}] needs exactly one of {', '.join(group)}, but has {found}."))
            elif len(given) > 1:
                mistakes.append(InputError(f"[{prefix}] has both {' and '.join(given)}. Remove one."))
        checks.refuse(mistakes)
        return plain

    @classmethod
    def plain_values(cls, values: Mapping[str, Any], prefix: str) -> tuple[dict[str, Any], list[InputError]]:
        """Checks each value by itself. It returns the good ones, and the mistakes of the others."""
        plain, mistakes = {}, []
        for name, value in values.items():
            try:
                plain[name] = (
                    cls.keys[name].default if value is None else cls.keys[name].rule(f"{prefix}.{name}", value)
                )
            except InputError as mistake:
                mistakes.append(mistake)
        return plain, mistakes


class Settings(Table):
    """The table of a solver. Its methods take the `Hamiltonian` as `model`, which this folder cannot name."""

    stand_ins: ClassVar[Mapping[str, str]] = {}  # keys that the solver never sees, and those that they are converted to

    if TYPE_CHECKING:  # A solver's function takes these beside the keys, and editors find its arguments here.
        comm: Comm = field(default=None, kw_only=True)
        threads: int | None = field(default=None, kw_only=True)

    @classmethod
    def _offer(cls, name: str, declared: Key, in_place_of: str) -> None:
        """Adds a key that a user may give in the place of a field."""
        keys = list(cls.keys.items())
        keys.insert(list(cls.keys).index(in_place_of) + 1, (name, declared))
        cls.keys, cls.stand_ins = dict(keys), {**cls.stand_ins, name: in_place_of}

    @classmethod
    def converted(cls, model: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the keys with each stand-in converted to the field that it stands for."""
        return dict(values)

    @classmethod
    def given_stand_ins(cls, values: Mapping[str, Any]) -> dict[str, float]:
        return {name: float(given) for name in cls.stand_ins if (given := values.get(name)) is not None}

    def refusals(self, model: Any, others: Mapping[str, Any] | None = None) -> Iterator[InputError]:
        """Yields all that does not go with the model, or with the settings of the job's other solvers."""
        yield from ()

    def completed(self, model: Any, ranks: int = 1, earlier: Self | None = None) -> Self:
        """Fills in the defaults that depend on the model. A job that is under way keeps those that it began with."""
        return self

    def extends(self, name: str, earlier: Any) -> bool:
        """Says whether the value of this key, which was `earlier`, only asks for more of the same."""
        rule = self.keys[name].extends if name in self.keys else None
        return rule is not None and rule(getattr(self, name), earlier)

    def memory_hint(self, model: Any) -> str:
        """Says which keys would lower the memory that the solver needs."""
        return "Use fewer ranks on a node."

    def require_fit(self, model: Any, cost: Callable[[Any, Self, int, float], Cost], ranks: int, memory: float) -> None:
        """Refuses a job that the solver does not take, or whose `cost` exceeds `memory` bytes on each rank."""
        checks.refuse(self.refusals(model))
        if (needed := cost(model, self, ranks, memory).bytes_per_rank) > memory:
            raise InputError(
                f"[{self.table_name}] needs {size_text(needed)} on each rank, but {size_text(memory)} is free. "
                + self.memory_hint(model)
            )


class ThermalSettings(Settings):
    """Settings with a `beta`. A user may give a `temperature` for it, which the model's units convert."""

    if TYPE_CHECKING:
        temperature: float | None = field(default=None, kw_only=True)

    def __init_subclass__(cls, table: str = "") -> None:
        super().__init_subclass__(table)
        if table:
            cls._offer("temperature", _TEMPERATURE, "beta")

    @classmethod
    def converted(cls, model: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        return model.units.with_beta(cls.table_name, values)


_SESSION_ARGUMENTS = {
    "comm": (Comm, "An mpi4py communicator, to use only some of the ranks."),
    "threads": (int | None, "The threads of each rank. By default it takes the cores that it has to itself."),
}


def documented(docstring: str | None, table: type[Table], more: Mapping[str, str] | None = None) -> str:
    """Returns the docstring with a line for each key, and for `more` arguments, in the place of {keys}."""
    texts = {}
    for name, declared in table.keys.items():
        text = re.sub(r"\[([^\[\]]+)\]\([^)]+\)", r"\1", declared.help)
        if declared.default is None and declared.stated_default:  # the signature shows any other
            text += f" Default: {declared.stated_default}."
        texts[table._field_names.get(name, name)] = text
    lines = (f"- `{name}`: {text}" for name, text in {**texts, **(more or {})}.items())
    listed = "\n".join(textwrap.fill(line, 112, subsequent_indent="  ", break_on_hyphens=False) for line in lines)
    return inspect.cleandoc(docstring or "").replace("{keys}", listed)


def _key_parameters(table: type[Settings], positional: int) -> Iterator[inspect.Parameter]:
    of_fields = inspect.signature(table).parameters
    stand_in = inspect.Parameter("stand_in", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=float | None)
    yield from list(of_fields.values())[:positional]
    for name in table.keys:
        if name not in list(of_fields)[:positional]:
            yield of_fields.get(name, stand_in).replace(name=name, kind=inspect.Parameter.KEYWORD_ONLY)


def with_keys_as_arguments(function: Callable[..., Any], table: type[Settings], positional: int = 0) -> Any:
    """Returns the function with the keys of the table in the place of its parameter `settings`.

    The first `positional` keys may be given without their names. Any parameter `session` gives way to `comm` and
    `threads`. Stand-ins, such as `temperature`, are converted in the units of the parameter `model`.
    """
    inner = inspect.signature(function)
    session_arguments = _SESSION_ARGUMENTS if "session" in inner.parameters else {}
    own = [parameter for name, parameter in inner.parameters.items() if name not in ("settings", "session")]
    parameters = [*own, *_key_parameters(table, positional)] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, (annotation, _) in session_arguments.items()
    ]
    signature = inner.replace(parameters=sorted(parameters, key=lambda parameter: parameter.kind))

    @functools.wraps(function)
    def public(*args: Any, **kwargs: Any) -> Any:
        try:
            signature.bind_partial(*args, **kwargs)  # names a misspelt keyword before the one that is missing
            arguments = dict(signature.bind(*args, **kwargs).arguments)
        except TypeError as error:
            raise TypeError(
                f"{function.__name__}() {error}"
                if str(error).startswith(("got", "missing"))
                else f"{function.__name__}() got {error}"
            ) from None
        values = {name: arguments.pop(name) for name in table.keys if name in arguments}
        has_stand_ins = values.keys() & table.stand_ins.keys()
        settings = table.from_keys(table.converted(arguments["model"].hamiltonian, values) if has_stand_ins else values)
        if not session_arguments:
            return function(**arguments, settings=settings)
        with Session.of_library(arguments.pop("comm", None), arguments.pop("threads", None)) as session:
            outcome = function(**arguments, settings=settings, session=session)
        if has_stand_ins and (origin := vars(outcome).get("_origin")):  # so that its pictures name them as the user did
            origin["stand_ins"] = {table.table_name: table.given_stand_ins(values)}
        return outcome

    vars(public)["__signature__"] = signature
    public.__annotations__ = {entry.name: entry.annotation for entry in parameters} | {
        "return": inner.return_annotation
    }
    public.__doc__ = documented(function.__doc__, table, {name: text for name, (_, text) in session_arguments.items()})
    return public


Keys = ParamSpec("Keys")
Model = TypeVar("Model", contravariant=True)
Outcome = TypeVar("Outcome", covariant=True)
Checked = TypeVar("Checked", bound=Settings)


class SolverFunction(Protocol[Model, Keys, Outcome]):
    def __call__(self, model: Model, *args: Keys.args, **kwargs: Keys.kwargs) -> Outcome: ...


def solver_function(
    table: Callable[Keys, Checked], positional: int = 0
) -> Callable[[Callable[[Model, Checked, Session], Outcome]], SolverFunction[Model, Keys, Outcome]]:
    """Makes a solver's public `solve` of a function (model, settings, session), with the type that editors need."""
    assert isinstance(table, type) and issubclass(table, Settings)
    return functools.partial(with_keys_as_arguments, table=table, positional=positional)
