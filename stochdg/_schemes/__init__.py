"""Time steps, each of which writes its program once for every engine and use."""

from .base import Integrator
from .exponential_euler import EXPONENTIAL_EULER
from .imex_euler import ImexEuler
from .implicit_euler import ImplicitEuler
from .midpoint import Midpoint
from .order_one import OrderOne
from .runge_kutta import RungeKutta
from .tamed_euler import TamedEuler

_ALL = ImexEuler(), OrderOne(), ImplicitEuler(), TamedEuler(), RungeKutta(), Midpoint(), EXPONENTIAL_EULER
SCHEMES: dict[str, Integrator] = {scheme.name: scheme for scheme in _ALL}
