"""The Hamiltonian as something to multiply with, and the libraries that use it."""
