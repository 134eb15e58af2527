"""Correlations in real time, and the spectra that they give."""
