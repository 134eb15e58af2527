"""What every solver's result offers to tables, pictures and the analysis."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..model import Hamiltonian
from ..runtime.diagnostics import WarningKind
from ..runtime.formatting import html_table
from ..runtime.records import Estimate, Quantity, declared
from .conductivity import Conductivity
from .response import LocalResponse, Response
from .spectral_function import SpectralFunction
from .static import Profile

UNTRUSTED = WarningKind("no better than those")  # it only passes on a warning about the data that were continued
FAILS = WarningKind("This approximation is known to fail here")


@dataclass(frozen=True)
class Legend:
    """How pictures name a solver and the keys of its table in a job."""

    of_curves: str
    of_numbers: str
    symbols: Mapping[str, str] = field(default_factory=dict)  # of its physical keys, in the order of a title
    usual: Mapping[str, Any] = field(default_factory=dict)  # the values of those that a title leaves out
    implied: Mapping[str, Any] = field(default_factory=dict)  # keys of [model] that it fixes, or ignores with None


class SolverResult:
    """The base of a frozen dataclass whose fields are the names in the solver's group of the result file.

    A subclass sets `legend` and gives its `numbers`. The other methods have defaults.
    """

    legend: ClassVar[Legend]
    warnings: list[str]

    def numbers(self) -> dict[str, Quantity]:
        """Return the single numbers, which `holstein show` prints."""
        raise NotImplementedError

    def tabulated(self) -> dict[str, Quantity]:
        """Return the same for a table or a picture of a scan, where all errors stand beside their values."""
        return self.numbers()

    def details(self) -> dict[str, Quantity]:
        """Return the lists and words that `holstein show` prints below the numbers."""
        return {}

    def spectrum(self, model: Hamiltonian | None, settings: Any, source: Any) -> SpectralFunction | None:
        """Return A(k,ω), if there is one. The `source` is the result that this one continues, or None."""
        return None

    def contents(self, source: Any) -> Iterator[object]:
        """Yield its other observables, each as a type of this package. A subclass adds those that it has to build."""
        yield from (own for own in vars(self).values() if isinstance(own, Conductivity | Response | LocalResponse))
        for name, declaration in self.profiles().items():
            if (values := getattr(self, name)) is not None:
                estimate = values if isinstance(values, Estimate) else Estimate(values, 0 * values)
                yield Profile(name, declaration["label"], declaration["axes"][-1], estimate)

    @classmethod
    def profiles(cls) -> dict[str, Mapping[str, Any]]:
        """Return the declarations of its profiles, by name."""
        return {name: declaration for name, declaration in declared(cls).items() if declaration.get("is_profile")}

    @property
    def has_only_numbers(self) -> bool:
        """Whether it has nothing to draw but its numbers."""
        return False

    @property
    def idle_keys(self) -> tuple[str, ...]:
        """The keys of its table that had no effect on the physics, and that a title therefore leaves out."""
        return ()

    def _repr_html_(self) -> str:
        rows = [(name, number.text()) for name, number in self.numbers().items()]
        return html_table(type(self).__name__, rows + [("warning", text) for text in self.warnings])
