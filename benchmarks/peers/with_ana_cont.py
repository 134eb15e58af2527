"""The χ²-kink spectrum by ana_cont, and its seconds. Arguments: a table of τ, G, error; β; the output."""

import sys
import time

import numpy as np
from ana_cont.continuation import AnalyticContinuationProblem

vars(np).setdefault("trapz", np.trapezoid)  # ana_cont needs this name, which NumPy has dropped
tau, green, error = np.loadtxt(sys.argv[1]).T
omega = np.linspace(-10, 10, 401)
flat = np.full(401, 1 / (20 * float(sys.argv[2])))  # normalised on the axis βω, which ana_cont uses inside
start = time.perf_counter()
problem = AnalyticContinuationProblem(
    im_axis=tau, re_axis=omega, im_data=green, kernel_mode="time_fermionic", beta=float(sys.argv[2])
)
options = {"alpha_determination": "chi2kink", "optimizer": "newton", "interactive": False, "verbose": False}
solution = problem.solve(method="maxent_svd", model=flat, stdev=error, **options)[0]
np.savez(sys.argv[3], seconds=time.perf_counter() - start, omega=omega, dos=solution.A_opt)
