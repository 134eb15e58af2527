"""Dynamical mean-field theory at a density: its loop around the NRG, its errors and its spectra."""
