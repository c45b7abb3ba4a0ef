"""Things that UFL should accept and does not. Importing this mends them, and changes no other answer."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset

from .._base.types import Expression

_new_erf, _init_abs = classes.Erf.__new__, classes.Abs.__init__


def _erf(cls: type, argument: Expression) -> Expression:
    """UFL takes a Firedrake Constant, such as the time, for a complex literal."""
    return classes.MathFunction.__new__(cls) if isinstance(argument, fd.Constant) else _new_erf(cls, argument)


def _abs(self: Expression, operand: Expression) -> None:
    """UFL returns abs(a) itself for abs(abs(a)), and then makes it its own operand."""
    if not hasattr(self, "ufl_operands"):
        _init_abs(self, operand)


def _derivative_of_abs(ruleset: Any, o: Expression) -> Expression:
    """UFL fails on free indices even if the derivative is zero, as it is in a lookup."""
    (operand,) = o.ufl_operands
    slope = ruleset(operand)
    return slope if isinstance(slope, classes.Zero) else ufl.sign(classes.Real(operand)) * slope


classes.Erf.__new__, classes.Abs.__init__ = _erf, _abs
vars(GenericDerivativeRuleset)["process"].register(classes.Abs, _derivative_of_abs)
