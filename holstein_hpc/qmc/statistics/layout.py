"""Where each named observable lies in the flat vector of a measurement."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Shapes = dict[str, tuple[int, ...]]


class Layout:
    def __init__(self, shapes: Shapes) -> None:
        ends = [0, *itertools.accumulate(map(math.prod, shapes.values()))]
        self.shapes, self.width = shapes, ends[-1]
        self._places = {name: slice(*span) for name, span in zip(shapes, itertools.pairwise(ends), strict=True)}

    def __contains__(self, name: str) -> bool:
        return name in self.shapes

    def view(self, vectors: Any, name: str) -> Any:
        """Of measurements along the last axis."""
        return vectors[..., self._places[name]].reshape((*vectors.shape[:-1], *self.shapes[name]))

    def views(self, vectors: Any) -> dict[str, Any]:
        return {name: self.view(vectors, name) for name in self.shapes}

    def packed(self, named: Mapping[str, Any]) -> Any:
        """One measurement. Each value needs a shape and each shape a value, so that none is lost."""
        if named.keys() != self.shapes.keys():
            unmatched = sorted(named.keys() ^ self.shapes.keys())
            raise KeyError(f"These lack either a shape in the layout or a value: {unmatched}")
        vector = np.empty(self.width)
        for name, value in named.items():
            vector[self._places[name]] = np.ravel(value)
        return vector
