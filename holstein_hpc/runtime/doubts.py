"""Warnings as records: a code, what was found, and a remedy. A user and a file get them as plain strings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from .advice import Remedy


@dataclass(frozen=True)
class Code:
    """A kind of warning. Each of its texts holds these words, under which the manual lists it."""

    words: str

    def __call__(self, finding: str, remedy: Remedy | str = "") -> "Doubt":
        return Doubt(self, finding, remedy)

    def marks(self, warning: str) -> bool:
        """Whether a warning is of this kind, be it a record or a stored string."""
        return warning.code == self if isinstance(warning, Doubt) else self.words in warning


class Doubt(str):
    """It reads as its finding, followed by its remedy."""

    code: Code
    finding: str
    remedy: Remedy | str

    def __new__(cls, code: Code, finding: str, remedy: Remedy | str = "") -> "Doubt":
        doubt = super().__new__(cls, f"{finding} {remedy}".rstrip())
        assert code.words in doubt, f"{doubt!r} lacks the words of its code"
        doubt.code, doubt.finding, doubt.remedy = code, finding, remedy
        return doubt

    def __reduce__(self) -> tuple[Any, ...]:
        return Doubt, (self.code, self.finding, self.remedy)


def plain(warnings: Iterable[str]) -> list[str]:
    return [str(warning) for warning in warnings]


def _raised(warning: str) -> Mapping[str, Any]:
    remedy = getattr(warning, "remedy", None)
    return remedy.changes if isinstance(remedy, Remedy) and remedy.verb == "Raise" else {}


def agreed(warnings: list[str], unreached: Mapping[str, int] | None = None) -> list[str]:
    """Where several warnings raise one key, all name the highest value.

    A run that was stopped has not reached what its job asks for, and is not advised to ask for less.
    """
    highest = dict(unreached or {})
    for warning in warnings:
        highest |= {key: max(value, highest.get(key, value)) for key, value in _raised(warning).items()}

    def revised(warning: Any) -> str:
        changes = {key: highest[key] for key in _raised(warning)}
        if not changes:
            return warning
        if changes.items() <= (unreached or {}).items():
            return warning.code(warning.finding, "Let the run finish: the job already asks for enough.")
        return warning.code(warning.finding, replace(warning.remedy, changes=changes))

    return [revised(warning) for warning in warnings]
