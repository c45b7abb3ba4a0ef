"""Stochastic convection-diffusion equations from UFL, by the LDG method with IMEX time stepping.

    du = [div(A(u) grad u) - div F(u) + psi] dt + g(u, grad u) dW

State an `Equation`, or a `System` of them, and a domain, then call `solve`, `ensemble`, `convergence` or `multilevel`,
own the time loop with a `Stepper`, or differentiate a `Model`.
"""

import importlib as _importlib
import typing as _typing

from ._base import startup as _startup
from ._base.errors import (
    FailedPathWarning,
    FallbackWarning,
    OutputError,
    PathError,
    SpeedWarning,
    StabilityWarning,
    UnsupportedFormError,
)

if _typing.TYPE_CHECKING:
    from ._public import (
        BoundsLimiter,
        Box,
        Constraint,
        ConvergenceResult,
        Diagnosis,
        Dirichlet,
        EnsembleResult,
        Equation,
        FourierWiener,
        Fractional,
        GaussianSpectrum,
        Incompressible,
        Inflow,
        Jumps,
        MaternSpectrum,
        MaternWiener,
        MeshFile,
        Model,
        MultilevelResult,
        Neumann,
        Noise,
        OrnsteinUhlenbeck,
        Outflow,
        Parameter,
        PathResult,
        PeriodicBox,
        PowerLawSpectrum,
        QWiener,
        RandomField,
        Robin,
        Scalar,
        Scheme,
        ShockLimiter,
        Stability,
        State,
        Stepper,
        System,
        Table,
        TVBLimiter,
        Wall,
        WhiteNoise,
        brownian_motion,
        convergence,
        diagnose,
        ensemble,
        load,
        multilevel,
        print_once,
        solve,
    )

__version__ = "0.1.0"
__all__ = [
    "BoundsLimiter",
    "Box",
    "Constraint",
    "ConvergenceResult",
    "Diagnosis",
    "Dirichlet",
    "EnsembleResult",
    "Equation",
    "FailedPathWarning",
    "FallbackWarning",
    "FourierWiener",
    "Fractional",
    "GaussianSpectrum",
    "Incompressible",
    "Inflow",
    "Jumps",
    "MaternSpectrum",
    "MaternWiener",
    "MeshFile",
    "Model",
    "MultilevelResult",
    "Neumann",
    "Noise",
    "OrnsteinUhlenbeck",
    "Outflow",
    "OutputError",
    "Parameter",
    "PathError",
    "PathResult",
    "PeriodicBox",
    "PowerLawSpectrum",
    "QWiener",
    "RandomField",
    "Robin",
    "Scalar",
    "Scheme",
    "ShockLimiter",
    "SpeedWarning",
    "Stability",
    "StabilityWarning",
    "State",
    "Stepper",
    "System",
    "TVBLimiter",
    "Table",
    "UnsupportedFormError",
    "Wall",
    "WhiteNoise",
    "brownian_motion",
    "convergence",
    "diagnose",
    "ensemble",
    "load",
    "multilevel",
    "print_once",
    "solve",
]


def __getattr__(name: str) -> _typing.Any:
    # Firedrake takes seconds to import, which `stochdg --help` must not wait for.
    if name == "paper":
        return _importlib.import_module(".paper", __name__)
    if name not in __all__:
        raise AttributeError(f"module 'stochdg' has no attribute {name!r}")
    _startup.import_firedrake()
    return getattr(_importlib.import_module("._public", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "paper"]
