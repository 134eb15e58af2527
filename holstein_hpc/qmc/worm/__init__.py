"""The worm sampler: world lines in continuous time, with the phonons integrated out."""
