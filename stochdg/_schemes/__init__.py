"""Time steps, each written once on the engines' operations."""

from .base import Scheme
from .imex_euler import ImexEuler
from .implicit_euler import ImplicitEuler
from .order_one import OrderOne
from .tamed_euler import TamedEuler

SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in (ImexEuler, OrderOne, ImplicitEuler, TamedEuler)}
