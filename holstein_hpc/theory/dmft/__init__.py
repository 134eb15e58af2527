"""Dynamical mean-field theory at a density, with the numerical renormalisation group (NRG) as its impurity solver."""
