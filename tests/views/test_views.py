"""Pictures and text of the results with spin."""

import numpy as np
import pytest

from holstein_hpc import InputError, load, plot, run_job
from holstein_hpc.runtime.formatting import number_text

MODEL = {"sites": 4, "omega0": 1.0, "g": 0.7, "spinful": True}
QMC = {"beta": 1.0, "density": 1.0, "samples": 128, "warmup": 20, "bins": 16, "response": True, "seed": 1}
QMC["sampler"] = "hmc"


@pytest.fixture(scope="module")
def squares(tmp_path_factory):
    folder = tmp_path_factory.mktemp("views") / "squares"
    run_job(
        {"model": MODEL | {"dimensions": 2}, "qmc": QMC, "scan": {"model.sites": [2, 4], "qmc.beta": [1.0, 2.0]}},
        folder,
    )
    return folder


def test_path_and_maps_of_the_zone(squares):
    path = squares / "model.sites=4,qmc.beta=1.h5"
    assert [label.get_text() for label in plot(path, kind="structure-factor").axes[0].get_xticklabels()] == list("ΓXMΓ")
    shown = plot(path, kind="structure-factor-map").axes[0].images[0].get_array()
    assert shown[20, 20] == shown[-20, -20] == load(path).qmc.structure_factor.mean[10]
    assert shown[180, 180] == load(path).qmc.structure_factor.mean[0]
    assert {"n(k)", "S(q)", "weight at μ"} < {axes.get_ylabel() for axes in plot(path).axes}


def test_an_observable_at_a_wavevector_scaled_by_the_size(squares):
    bars = plot(squares, observable="structure_factor", q=[1, 1], size_power=1.75, against="beta").axes[0].containers
    expected = load(squares / "model.sites=4,qmc.beta=2.h5").qmc.structure_factor.mean[10] / 4**1.75
    assert bars[1].lines[0].get_ydata()[1] == pytest.approx(expected)
    assert plot(squares, observable="pair_susceptibility,energy").axes[1].has_data()
    with pytest.raises(InputError, match="no such wavevector"):
        plot(squares, observable="structure_factor", q=[0.5, 0])


def test_both_methods_overlay_their_response(cli):
    ed = {"electrons": 4, "max_phonons": 6, "moments": 64, "response": True}
    run_job({"model": MODEL, "ed": ed, "qmc": QMC, "maxent": {"mock_runs": 0}}, "both.h5")
    for axes in plot("both.h5", kind="charge-spectrum,phonon-spectrum").axes:
        assert axes.get_legend_handles_labels()[1] == ["ED", "QMC"]
    cli("plot", "both.h5", "--kind", "charge-map,phonon-map")
    for name in ("ed/response/phonon", "maxent/response/charge"):
        assert cli("show", "both.h5", "--csv", name).out.startswith("omega,")
    text = cli("show", "both.h5").out
    assert text.count("double_occupancy") == 2
    assert "None" not in text
    assert np.isfinite(load("both.h5").maxent.response.phonon).all()


@pytest.mark.parametrize(
    ("scalar", "text"),
    [
        ((-0.44503, 6.1e-4), "-0.4450(6)"),
        ((3.3612e-7, 1.4e-9), "3.361(14)e-7"),
        ((1234.5, 30.0), "1.23(3)e3"),
        ((0.5, 1e-3, 2e-3), "0.5000(10) ± 0.002 (Trotter)"),
    ],
)
def test_numbers_are_written_as_physicists_do(scalar, text):
    assert number_text(scalar) == text
