"""The scales on which sidebands, σ(ω) and ρ(T) can be read."""

from dataclasses import replace

import pytest

from holstein_hpc import Holstein, ed, plot, theory
from holstein_hpc.workflow.loading import as_result


@pytest.fixture(scope="module")
def ring():
    return ed.solve(Holstein(4, 1.0, g=0.5), 1, 4, moments=128, conductivity=True)


def test_the_density_of_states_can_be_logarithmic(ring):
    linear, logarithmic = (plot(ring, kind="dos", log=log).axes[0] for log in (False, True))
    highest, (low, high) = linear.lines[0].get_ydata().max(), logarithmic.get_ylim()
    assert (linear.get_yscale(), linear.get_ylim()[0], logarithmic.get_yscale()) == ("linear", 0, "log")
    assert 0 < 1e4 * low < highest < high < 2 * highest


def test_the_conductivity_takes_the_positive_part_of_a_shared_window(ring):
    assert [axes.get_xlim() for axes in plot(ring, kind="dos,conductivity", window=(-3, 4)).axes] == [(-3, 4), (0, 4)]


@pytest.fixture(scope="module")
def scan():
    """Return a function that makes a scan over β of one result, which is only labelled anew."""
    keys = {"density": 0.3, "conductivity": True, "k": 0.0, "broadening": 0.2, "tolerance": 0.1}
    hot = as_result(theory.solve(Holstein(omega0=2.0, g=0.5), beta=1.0, **keys))
    return lambda beta, omega0=2.0: [
        replace(hot, job=hot.job.replace("beta = 1.0", f"beta = {own}").replace("omega0 = 2.0", f"omega0 = {omega0}"))
        for own in (1.0, beta)
    ]


def test_each_scan_has_its_own_panel_of_conductivities(scan):
    panels = plot(scan(2.0), scan(2.0, omega0=3.0), kind="conductivity").axes
    assert [(axes.get_title("left").strip(), len(axes.lines)) for axes in panels] == [("ω₀ = 2", 2), ("ω₀ = 3", 2)]


def test_a_logarithmic_resistivity_over_a_decade_shows_its_powers_as_slopes(scan):
    def scales(beta, log):
        axes = plot(scan(beta), log=log).axes[0]
        assert axes.get_xscale() == "linear" or axes.get_xlim()[0] > 0.7 / beta
        return axes.get_xscale(), axes.get_yscale()

    assert scales(40.0, log=True) == ("log", "log")
    assert scales(4.0, log=True) == ("linear", "log")
    assert scales(16.0, log=False) == ("linear", "linear")
