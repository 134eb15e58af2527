"""Eigensolvers, Chebyshev recursions and extrapolation, for any symmetric operator. It knows no physics."""
