"""The single numbers of a result, which tables list and pictures plot against a parameter."""

import math

from ...workflow.results import Result

Scalar = tuple[float, ...]  # a value, and any error and Trotter error


def scalars(result: Result) -> dict[str, dict[str, Scalar]]:
    """By method and name."""
    found: dict[str, dict[str, Scalar]] = {}
    if ed := result.ed:
        plain = {
            "truncation_error": ed.truncation_error,
            "energy_truncation_error": ed.energy_truncation_error,
            "max_phonons": ed.max_phonons,
            "kinetic_energy": ed.kinetic_energy,
        }
        if ed.conductivity:
            plain |= {
                "drude_weight": ed.conductivity.drude_weight,
                "regular_weight": ed.conductivity.regular_weight,
            }
        found["ed"] = {"energy": (ed.energy,)} | {k: (v,) for k, v in plain.items() if v is not None}
    if qmc := result.qmc:
        found["qmc"] = {
            name: tuple(part for part in vars(value).values() if part is not None)
            for name, value in qmc.observables().items()
            if isinstance(value.mean, float)
        }
        plain = {"mu": qmc.mu, "samples": qmc.samples, "effective_samples": qmc.effective_samples}
        plain |= {"acceptance": qmc.acceptance, "imaginary_deviation": qmc.imaginary_deviation}
        plain |= {f"autocorrelation_{name}": time for name, time in (qmc.autocorrelation or {}).items()}
        found["qmc"] |= {k: (v,) for k, v in plain.items() if v is not None and not math.isnan(v)}
    if maxent := result.maxent:
        found["maxent"] = {}
        if maxent.fit and maxent.dos_fit:
            plain = {
                name: getattr(maxent.dos_fit, name)
                for name in ("chi2", "alpha", "norm", "first_moment", "exact_first_moment")
            }
            found["maxent"] |= {f"dos_{k}": (v,) for k, v in plain.items() if v is not None and not math.isnan(v)}
            found["maxent"]["largest_chi2"] = (float(max(maxent.fit.chi2)),)
        if maxent.conductivity:
            fit = maxent.conductivity.fit
            found["maxent"] |= {
                "conductivity_weight": (fit.norm,),
                "conductivity_chi2": (fit.chi2,),
            }
    return found
