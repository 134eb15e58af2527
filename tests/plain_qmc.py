"""The Lang–Firsov estimators in batched NumPy, without stabilisation: the reference for the compiled ones."""

import numpy as np


def hopping_step(model, dtau):
    """The exact κ, and plane waves as [site, k]."""
    waves = np.exp(1j * model.coordinates() @ model.momenta().T) / np.sqrt(model.volume)
    return (waves * np.exp(-dtau * model.dispersion()) @ waves.conj().T).real, waves


def weights_and_green(model, dtau, mu, angles):
    """det(1 + Ω) and G as [sample, k, τ], for the phases [sample, slice, site] of D†_{l+1} D_l."""
    kappa, waves = hopping_step(model, dtau)
    slices = np.exp(1j * angles + dtau * (model.polaron_energy + mu))[..., None] * kappa
    product = slices[:, 0]
    for index in range(1, slices.shape[1]):
        product = slices[:, index] @ product
    product = product + np.eye(model.volume)
    columns = np.linalg.inv(product) @ waves
    green = [np.einsum("ik,sik->sk", waves.conj(), columns)]
    for index in range(slices.shape[1]):
        columns = slices[:, index] @ columns
        green.append(np.einsum("ik,sik->sk", waves.conj(), columns))
    return np.linalg.det(product), np.stack(green, axis=-1)
