"""The conductivity σ(ω), the resistivity and the mobility of the approximate theories. No broadening η enters."""
