"""The numerical renormalisation group (NRG) for one site with an oscillator and a U, in a bath of electrons."""
