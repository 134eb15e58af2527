"""What follows from the one declaration of a job key."""

import dataclasses
import inspect
import pickle
import pydoc

import numpy as np
import pytest

from holstein_hpc import Holstein, InputError, ed, maxent, mps, polaron, qmc, theory
from holstein_hpc.runtime import checks
from holstein_hpc.runtime.keys import ThermalSettings, if_larger, key, solver_function
from holstein_hpc.runtime.records import Cost
from holstein_hpc.workflow.job import Job, unit_of_key


class Toy(ThermalSettings, table="toy"):
    exactly_one = (("density", "mu"),)

    steps: int = key(checks.integer, 1, 100, extends=if_larger, help="The [steps](page.md#steps) to take.")
    density: float | None = key(checks.number, above=0, default=None, help="The density.")
    mu: float | None = key(checks.number, default=None, help="The chemical potential.")
    beta: float | None = key(checks.number, above=0, default=None, default_text="∞", help="The inverse temperature.")
    rule: str = key(checks.choice, "fast", "exact", default="fast", help="The rule.")

    def _conflicts(self):
        if self.rule == "exact" and self.steps > 10:
            yield checks.reject("toy.steps", self.steps, "that is too many")


@solver_function(Toy, positional=1)
def solve(model, settings, session):
    """Returns its settings.

    {keys}
    """
    return settings


def test_settings_are_plain_frozen_dataclasses():
    settings = Toy(1e1, 1, rule=" Exact")
    assert dataclasses.asdict(settings) == {"steps": 10, "density": 1.0, "mu": None, "beta": None, "rule": "exact"}
    assert {settings} == {pickle.loads(pickle.dumps(settings)), dataclasses.replace(settings)}
    with pytest.raises(InputError, match="too many"):
        dataclasses.replace(settings, steps=11)
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.steps = 2


def test_all_mistakes_of_a_table_come_at_once_and_survive_a_broadcast():
    with pytest.raises(
        InputError, match=r"(?s)4 mistakes.*toy.beta.*toy.rule.*toy.steps is missing.*exactly"
    ) as caught:
        Toy.from_keys({"beta": -1, "rule": "slow"})
    assert len(pickle.loads(pickle.dumps(caught.value)).mistakes) == 4


def test_all_mistakes_of_a_job_come_in_one_list():
    model = {"sites": 4, "g": "strong", "twist": "none", "phonons": [{"omega0": -1}]}
    with pytest.raises(InputError) as caught:
        Job.from_tables({"model": model, "ed": {"temperature": -1, "moments": -1}, "theory": {"density": 1, "mu": 0}})
    expected = (
        "model.g",
        "model.twist",
        "[0].omega0",
        "[0]] needs",
        "omega0 is missing",
        "ed.temp",
        "ed.moments",
        "both",
    )
    assert all(words in mistake for words, mistake in zip(expected, caught.value.mistakes, strict=True))
    assert str(caught.value).count("mistakes") == 1


def test_only_a_declared_change_extends_a_run():
    settings = Toy(5, mu=0.0)
    assert [settings.extends("steps", earlier) for earlier in (4, 6, None)] == [True, False, False]
    assert not any(settings.extends(name, 1) for name in ("mu", "temperature", "unknown"))


def test_a_function_takes_the_keys_as_arguments():
    model = Holstein(omega0=1.0, g=0.0, unit="meV")
    assert solve(model, 3, mu=0, threads=1) == Toy(3, mu=0.0)
    assert solve(model=model, steps=3, mu=0, temperature=300).beta == pytest.approx(1 / 25.852, rel=1e-4)
    with pytest.raises(TypeError, match=r"solve\(\) got an unexpected keyword argument 'nu'"):
        solve(model, 3, nu=0)
    with pytest.raises(TypeError, match="too many positional"):
        solve(model, 3, 0.5)
    text = pydoc.plain(pydoc.render_doc(solve))
    assert all(
        words in text for words in ("rule: str = 'fast'", "`steps`: The steps to take.", "Default: ∞.", "`comm`")
    )


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (Holstein, "sites omega0"),
        (ed.solve, "model electrons max_phonons"),
        (qmc.solve, "model beta samples"),
        (mps.solve, "model electrons"),
        (polaron.solve, "model"),
        (theory.solve, "model method"),
        (maxent.from_qmc, "model qmc theory"),
        (maxent.solve, "tau green error beta"),
    ],
)
def test_the_positional_arguments_keep_their_order(function, names):
    parameters = inspect.signature(function).parameters.values()
    assert [entry.name for entry in parameters if entry.kind is not entry.KEYWORD_ONLY] == names.split()


def test_a_job_that_does_not_fit_is_refused_with_a_hint():
    def cost(model, settings, ranks, memory):
        return Cost(2**32 / ranks, 1.0)

    Toy(1, mu=0.0).require_fit(None, cost, 4, 2**30)
    with pytest.raises(InputError, match=r"\[toy\] needs 2 GiB on each rank, but 1 GiB is free. Use fewer ranks"):
        Toy(1, mu=0.0).require_fit(None, cost, 2, 2**30)


def test_units_are_declared():
    names = (
        "qmc.dtau",
        "omega0",
        "ed.temperature",
        "model.cell.energies",
        "model.lattice_constant",
        "ed.moments",
        "other",
    )
    assert [unit_of_key(name, "eV") for name in names] == ["/eV", "eV", "K", "eV", "Å", "", ""]
    assert [unit_of_key(name, None) for name in names] == ["", "", "", "", "Å", "", ""]


def test_a_misspelt_keyword_is_named():
    with pytest.raises(TypeError, match="unexpected keyword argument 'max_phonon'"):
        ed.solve(Holstein(4, 1.0, g=0.5), electrons=2, max_phonon=3)


def test_a_flag_may_be_numpy_s():
    assert Holstein(4, 1.0, g=0.5, spinful=np.True_).spinful is True
