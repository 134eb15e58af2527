"""The samplers that slice β and integrate the electrons out: Lang–Firsov and hybrid Monte Carlo."""
