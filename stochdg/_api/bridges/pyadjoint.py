"""A call of a Model as one block on the tape of `firedrake.adjoint`."""

from __future__ import annotations

from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from pyadjoint import Block, OverloadedType, get_working_tape

from ..._studies.model.calls import Calls, Values, named
from ..._studies.model.plan import Arrays
from .taped_array import TapedArray


def taped_call(calls: Calls, values: Values, seed: int | None) -> dict[str, TapedArray]:
    block = ModelBlock(calls, named("values", values), seed)
    outputs = dict(zip(calls.outputs, map(TapedArray, block.outputs), strict=True))
    get_working_tape().add_block(block)
    for one in outputs.values():
        block.add_output(one.create_block_variable())
    return outputs


class ModelBlock(Block):
    """It depends on each input's value if that is on the tape, and otherwise on the input's own object.

    After those come the equation's other Functions and Constants, which must not depend on a control.
    """

    def __init__(self, calls: Calls, given: dict[str, Any], seed: int | None) -> None:
        super().__init__()
        taped = {name: one for name, one in (calls.objects | given).items() if isinstance(one, OverloadedType)}
        self._calls, self._names, self._point = calls, list(taped), calls.point(given, seed)
        self._run(list(taped.values()))
        for one in [*taped.values(), *calls.function.other_symbols]:
            self.add_dependency(one)

    def _run(self, sources: list[Any]) -> None:
        self._values = {name: _array(one) for name, one in zip(self._names, sources, strict=False)}
        self._point = self._calls.point(self._values, None, rest=self._point)
        outputs, self._pull_back = self._calls.vjp(self._point)
        self.outputs = _filled(outputs)

    def _follow(self, sources: list[Any]) -> None:
        for one in self.get_dependencies()[len(self._names) :]:
            if one.is_control_dependent:
                raise ValueError(
                    f"the Model's equation holds {one.output}, which depends on a control. Name it among the inputs."
                )
        pairs = zip(self._values.values(), sources, strict=False)
        if not all(np.array_equal(values, _array(source)) for values, source in pairs):
            self._run(sources)

    def prepare_recompute_component(self, inputs: list[Any], relevant_outputs: Any) -> None:
        self._follow(inputs)

    def recompute_component(self, inputs: Any, block_variable: Any, index: int, prepared: None) -> np.ndarray:
        return self.outputs[index]

    def prepare_evaluate_adj(self, inputs: list[Any], weights: list[Any], relevant_dependencies: Any) -> Arrays:
        self._follow(inputs)
        pairs = zip(self._calls.outputs, weights, strict=True)
        return self._pull_back({name: one for name, one in pairs if one is not None})

    def evaluate_adj_component(self, inputs: Any, weights: Any, block_variable: Any, index: int, prepared: Any) -> Any:
        if index >= len(self._names):
            return None
        source, slope = inputs[index], prepared[self._names[index]]
        if not isinstance(source, fd.Function):
            return float(slope) if isinstance(source, float) else slope
        (dual := fd.Cofunction(source.function_space().dual())).dat.data[...] = slope
        return dual

    def prepare_evaluate_tlm(self, inputs: list[Any], directions: list[Any], relevant_outputs: Any) -> list[Any]:
        self._follow(inputs)
        given = {name: _array(one) for name, one in zip(self._names, directions, strict=False) if one is not None}
        return _filled(self._calls.jvp(self._point, given)[1])

    def evaluate_tlm_component(
        self, inputs: Any, directions: Any, block_variable: Any, index: int, prepared: Any
    ) -> Any:
        return prepared[index]

    def prepare_evaluate_hessian(self, *_: Any) -> NoReturn:
        raise NotImplementedError("a Model has no second derivatives. Use a method that needs none, such as L-BFGS-B.")


def _filled(outputs: Arrays) -> list[np.ndarray]:
    return [np.ma.filled(one, np.nan) for one in outputs.values()]


def _array(value: Any) -> np.ndarray:
    if isinstance(value, fd.Constant):
        return np.array(value.dat.data_ro).reshape(value.ufl_shape)
    return np.array(value.dat.data_ro if hasattr(value, "dat") else value, dtype=float)
