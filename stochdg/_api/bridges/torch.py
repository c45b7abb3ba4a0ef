"""A Model as a function for PyTorch's autograd."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._studies.model.calls import Calls, named

try:
    import torch
except ImportError:
    raise ImportError('model.torch() needs PyTorch. In the folder of stochdg, run: pip install ".[torch]"') from None


def as_torch(calls: Calls) -> Callable[..., dict[str, Any]]:
    def function(values: dict[str, Any] | None = None, *, seed: int | None = None) -> dict[str, Any]:
        """The model's outputs for these values. They have the type and the device of the first tensor among those."""
        given = named("values", values)
        tensors = {name: one for name, one in given.items() if isinstance(one, torch.Tensor)}
        records = torch.is_grad_enabled() and any(one.requires_grad for one in tensors.values())
        outputs = _Run.apply(calls, given, seed, records, *tensors.values())
        return dict(zip(calls.outputs, outputs, strict=True))

    return function


def _arrays(names: Any, tensors: Any) -> dict[str, np.ndarray]:
    return {
        name: one.detach().cpu().double().numpy() for name, one in zip(names, tensors, strict=True) if one is not None
    }


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, calls: Calls, given: dict[str, Any], seed: int | None, records: bool, *tensors: Any
    ) -> Any:
        context.set_materialize_grads(False)
        context.calls = calls
        context.names = [name for name, one in given.items() if isinstance(one, torch.Tensor)]
        context.kinds = [{"dtype": one.dtype, "device": one.device} for one in tensors]
        context.point = calls.point(given | _arrays(context.names, tensors), seed)
        kind: dict[str, Any] = next((one for one in context.kinds if one["dtype"].is_floating_point), {})
        context.tensor = functools.partial(_tensor, kind=kind)
        if records:
            outputs, context.pull_back = calls.vjp(context.point)
        else:
            outputs = calls.values(context.point)
        return tuple(map(context.tensor, outputs.values()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *weights: Any) -> Any:
        slopes = context.pull_back(_arrays(context.calls.outputs, weights))
        return *[None] * 4, *map(_tensor, map(slopes.get, context.names), context.kinds)

    @staticmethod
    def jvp(context: Any, *directions: Any) -> Any:
        _, slopes = context.calls.jvp(context.point, _arrays(context.names, directions[4:]))
        return tuple(map(context.tensor, slopes.values()))


def _tensor(array: Any, kind: dict[str, Any]) -> Any:
    return torch.as_tensor(np.ma.filled(array, np.nan), **kind)
