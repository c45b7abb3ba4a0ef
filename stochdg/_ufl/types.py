"""Names for what UFL and Firedrake give no usable types."""

from typing import Any, TypeAlias

Expression: TypeAlias = Any
Form: TypeAlias = Any
# A Firedrake Function.
Field: TypeAlias = Any
# A Function or a Constant.
Symbol: TypeAlias = Any
# A form's vector, as an engine holds it.
Load: TypeAlias = Any
