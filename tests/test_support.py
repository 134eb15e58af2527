"""The checks that other tests rely on can fail."""

import numpy as np
import pytest

from holstein_hpc.runtime.records import Estimate
from tests.support import assert_within_errors


@pytest.mark.parametrize(
    ("estimate", "systematic"),
    [
        (Estimate(np.nan, np.nan), 0),
        (Estimate(0.3, np.inf), 0),
        (Estimate(50.0, 100.0), 0),
        (Estimate(0.3, 0.001, 5.0), 0),
        (Estimate(0.3, 0.001, np.nan), 0),
        (Estimate(0.3, 0.001), 5.0),
        (Estimate(0.31, 0.001), 0),
        (Estimate(np.empty(0), np.empty(0)), 0),
    ],
)
def test_a_useless_or_wrong_estimate_is_not_within_its_errors(estimate, systematic):
    assert_within_errors(Estimate(0.303, 0.001, 0.001), 0.3)
    with pytest.raises(AssertionError):
        assert_within_errors(estimate, 0.3, systematic)
