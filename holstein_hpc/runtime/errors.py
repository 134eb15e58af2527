"""The ways in which a calculation ends early on purpose."""

BAD_INPUT, STOPPED = 2, 75  # exit statuses


class InputError(ValueError):
    """The input is wrong or the job cannot fit. The message names the cause and the remedy."""


class Stopped(Exception):
    """The run was asked to stop, and has saved its state."""


class PointsFailed(RuntimeError):
    """Some points of a scan failed. The others are done."""
