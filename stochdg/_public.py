"""Where the public names live. Importing this imports Firedrake."""

# ruff: noqa: F401
from ._api.convergence import convergence
from ._api.diagnose import Diagnosis, diagnose
from ._api.load import load
from ._api.model import Model
from ._api.multilevel import multilevel
from ._api.runs import ensemble, solve
from ._api.stepper import Stepper
from ._base.parallel import print_once
from ._ldg.limiters.bounds import BoundsLimiter
from ._ldg.limiters.shock import ShockLimiter
from ._ldg.limiters.tvb import TVBLimiter
from ._mesh.domains.boxes import Box, PeriodicBox
from ._mesh.domains.files import MeshFile
from ._model.boundary import Dirichlet, Inflow, Neumann, Outflow, Robin, Wall
from ._model.equation import Constraint, Equation, Incompressible, Noise, Scalar
from ._model.parameter import Parameter
from ._model.state import RandomField, State
from ._model.system import System
from ._output.convergence import ConvergenceResult
from ._output.multilevel import MultilevelResult
from ._output.results import EnsembleResult, PathResult
from ._random.fractional import Fractional
from ._random.jumps import Jumps
from ._random.motion import brownian_motion
from ._random.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ._random.spectra import GaussianSpectrum, MaternSpectrum, PowerLawSpectrum
from ._random.wiener import FourierWiener, MaternWiener, QWiener, WhiteNoise
from ._schemes.formula import Scheme
from ._studies.sampling.stability import Stability
from ._ufl.table import Table
