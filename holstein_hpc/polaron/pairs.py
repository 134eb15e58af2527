"""What a pair has beyond the band of one polaron: its binding energy and its size."""

from typing import Any

import numpy as np

from .points import Point

_RAREST = 1e-12  # the chance of the largest distance that is kept


def of_two(one: Point, other: Point) -> Point:
    """Two polarons that are far apart. Only at the bottom of their band do they have a mass."""
    sums = {
        name: getattr(one, name) + getattr(other, name) for name in ("energy", "error", "phonons", "kinetic_energy")
    }
    curvature = None if one.curvature is None else one.curvature / 2
    return Point(
        **sums,
        weight=0.0,
        states=0,
        tolerance=one.tolerance,
        inverse_masses=one.inverse_masses / 2,
        curvature=curvature,
        curvature_error=one.curvature_error / 2,
        is_flat=one.is_flat,
    )


def fields(points: list[Point], band: dict[str, Any], apart: Point) -> dict[str, Any]:
    """From the pair's `points`, their `band`, and two polarons at rest."""
    distance = np.unique(np.concatenate([point.distances[point.chances > _RAREST] for point in points]))
    chances = (
        np.array([(distance[:, None] == point.distances) @ point.chances for point in points]) * band["bound"][:, None]
    )
    return {
        "binding_energy": apart.energy - band["energy"],
        "binding_error": apart.error + band["error"],
        "radius": np.where(band["bound"], np.sqrt(chances @ distance**2), np.inf),
        "distance": distance,
        "distance_distribution": chances,
    }
