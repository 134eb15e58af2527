"""The ground-state energy by QuSpin. Arguments: N, Ne, M, ω0, g; and U for Ne electrons of each spin."""

import sys

import numpy as np
from quspin.basis import boson_basis_1d, spinless_fermion_basis_1d, tensor_basis
from quspin.operators import hamiltonian

sites, electrons, cutoff = map(int, sys.argv[1:4])
omega0, g = map(float, sys.argv[4:6])
ring = range(sites)
spins = len(sys.argv) - 5
fermions = [spinless_fermion_basis_1d(sites, Nf=electrons)] * spins
basis = tensor_basis(*fermions, boson_basis_1d(sites, Nb=list(range(cutoff + 1)), sps=cutoff + 1))
electrons *= spins
bars = "|" * spins
terms = [[f"{bars}n", [[omega0, j] for j in ring]]]
terms += [[bars + ladder, [[g * omega0 * electrons / sites, j] for j in ring]] for ladder in "+-"]
for spin in range(spins):
    terms.append([f"{bars[:spin]}+-{bars[spin:]}", [[-1.0, j, (j + step) % sites] for j in ring for step in (1, -1)]])
    terms += [[f"{bars[:spin]}n{bars[spin:]}{ladder}", [[-g * omega0, j, j] for j in ring]] for ladder in "+-"]
if spins == 2:
    terms.append(["n|n|", [[float(sys.argv[6]), j, j] for j in ring]])
matrix = hamiltonian(terms, [], basis=basis, dtype=np.float64, check_herm=False, check_symm=False, check_pcon=False)
print(matrix.eigsh(k=1, which="SA", tol=1e-8, return_eigenvectors=False)[0] - g**2 * omega0 * electrons**2 / sites)
