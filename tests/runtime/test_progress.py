"""The lines that a long calculation writes into a log."""

import logging
from types import SimpleNamespace

import pytest

from holstein_hpc.runtime import progress


@pytest.mark.parametrize(
    ("steps", "last"),
    [
        ([(40, 10), (80, 20)], "20%, about 5.33 min left"),
        ([(1, 50), (40, 60), (80, 70)], "70%, about 2 min left"),
        ([(400, 100), (401, 0), (441, 10)], "10%, about 6 min left"),
        ([(74, 0.1)], "0%"),
        ([(74, 0.1), (134, 0.2)], "0%, about 16.6 h left"),
    ],
    ids=["steady", "resumed", "started again", "compiled", "long"],
)
def test_the_time_left_follows_the_present_rate(steps, last, monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress.log, "handlers", [caplog.handler])
    with caplog.at_level(logging.INFO, progress.log.name), progress.progress("Work", 100, True) as show:
        for seconds, done in steps:
            clock.monotonic = lambda seconds=seconds: seconds
            show(done)
    assert caplog.messages[-1].strip() == last
