"""A Model as a JAX function with a rule for reverse mode."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import arguments
from ..._studies.model.calls import Calls, fitted, named

try:
    import jax
    import jax.numpy as jnp
except ImportError:
    raise ImportError('model.jax() needs JAX. In the folder of stochdg, run: pip install ".[jax]"') from None

Tree = dict[str, Any]


def as_jax(calls: Calls) -> Callable[..., Tree]:
    host = _Host(calls)

    def function(values: Tree | None = None, *, seed: Any = None) -> Tree:
        """The model's outputs for these values. The seed may be traced too."""
        arrays = {name: jnp.asarray(one, dtype=float) for name, one in named("values", values).items()}
        for name, one in arrays.items():
            shape = calls.inputs[arguments.choice("a name in values", name, calls.inputs)]
            fitted(f"values[{name!r}]", np.broadcast_to(0.0, one.shape), shape)
        is_traced = isinstance(seed, jax.Array)
        return dict(_run(host, None if is_traced else seed, arrays, seed if is_traced else None))

    return function


class _Host:
    """What runs outside JAX. A backward pass finds the states of the latest forward one by its number."""

    def __init__(self, calls: Calls) -> None:
        self.calls, self._count = calls, 0
        self._latest: tuple[int, Callable[[Tree], Tree]] | None = None

    def outputs(self, values: Tree, seed: int | None) -> Tree:
        return self.calls.values(self.calls.point(values, seed))

    def forward(self, values: Tree, seed: int | None) -> tuple[Tree, int]:
        self._count = number = (self._count + 1) % 2**31
        outputs, pull_back = self.calls.vjp(self.calls.point(values, seed))
        self._latest = number, pull_back
        return outputs, number

    def backward(self, values: Tree, seed: int | None, number: np.ndarray, weights: Tree) -> Tree:
        if (latest := self._latest) and latest[0] == number:
            slopes = latest[1](weights)
        else:
            slopes = self.calls.weighted(self.calls.point(values, seed), weights)[1]
        return {name: slopes[name] for name in values}


def _call(method: Callable[..., Any], kinds: Any, seed: int | None, values: Tree, traced_seed: Any, *rest: Any) -> Any:
    def on_host(*given: Any) -> Any:
        values, traced_seed, *rest = jax.tree.map(np.asarray, given)
        found = method(values, seed if traced_seed is None else traced_seed.item(), *rest)
        return jax.tree.map(lambda one, kind: np.asarray(np.ma.filled(one, np.nan), kind.dtype), found, kinds)

    if any(isinstance(one, jax.core.Tracer) for one in jax.tree.leaves([values, traced_seed, rest])):
        return jax.pure_callback(on_host, kinds, values, traced_seed, *rest, vmap_method="sequential")
    # Directly, so that an error keeps its type.
    return jax.tree.map(jnp.asarray, on_host(values, traced_seed, *rest))


def _outputs_of(host: _Host) -> Tree:
    shapes = host.calls.outputs
    return {name: jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for name, shape in shapes.items()}


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _run(host: _Host, seed: int | None, values: Tree, traced_seed: Any) -> Tree:
    return dict(_call(host.outputs, _outputs_of(host), seed, values, traced_seed))


def _forward(host: _Host, seed: int | None, values: Tree, traced_seed: Any) -> tuple[Tree, Any]:
    kinds = _outputs_of(host), jax.ShapeDtypeStruct((), np.int32)
    outputs, number = _call(host.forward, kinds, seed, values, traced_seed)
    return outputs, (values, traced_seed, number)


def _backward(host: _Host, seed: int | None, kept: Any, weights: Tree) -> tuple[Tree, None]:
    kinds = {name: jax.ShapeDtypeStruct(one.shape, one.dtype) for name, one in kept[0].items()}
    return _call(host.backward, kinds, seed, *kept, weights), None


_run.defvjp(_forward, _backward)
