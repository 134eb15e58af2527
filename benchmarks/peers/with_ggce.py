"""The seconds that GGCE takes for E(0) at ω0 = 1, g = √2, and that energy. Arguments: a cloud's extent and phonons."""

import sys
import time

from ggce import Model, SparseSolver, System
from ggce.logger import disable_logger

extent, phonons = map(int, sys.argv[1:] or (4, 9))
with disable_logger():
    start = time.perf_counter()
    model = Model.from_parameters(hopping=1.0)
    model.add_("Holstein", 1.0, extent, phonons, coupling_strength=2**0.5)
    solver = SparseSolver(System(model))
    points = [(omega, (1 / solver.solve(0.0, omega, 1e-9)).real) for omega in (-3.1, -2.95)]
    while abs(points[-1][0] - points[-2][0]) > 1e-3:  # the secant method on 1/G
        (left, low), (right, high) = points[-2:]
        omega = right - high * (right - left) / (high - low)
        points.append((omega, (1 / solver.solve(0.0, omega, 1e-9)).real))
print(time.perf_counter() - start, points[-1][0])
