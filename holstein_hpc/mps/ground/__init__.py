"""The ground state by DMRG, and what is measured in it."""
