"""What all samplers share: their Markov chains, the search for μ, and the diagnostics of their bins."""
