"""The package's words for UFL's and Firedrake's classes."""

from typing import TypeAlias

import firedrake as fd
import ufl

Expression: TypeAlias = ufl.classes.Expr
Form: TypeAlias = ufl.Form
Mesh: TypeAlias = fd.MeshGeometry
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
Field: TypeAlias = fd.Function
Symbol: TypeAlias = fd.Function | fd.Constant
