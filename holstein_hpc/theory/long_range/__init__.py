"""The sums over q and over the Fermi surface for couplings that peak at q = 0, for which an even grid fails."""
