"""The graph rearranges expressions, which must keep their values."""

import operator

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stochdg._compiler.graph import Graph, Varies, ordered

# Whole numbers, so that no rearrangement rounds.
LEAVES = {"a": (-3, 0), "b": (2, 0), "k": (-2, 1), "t": (5, 1), "u": (-7, 2), "v": (4, 2)}
EXACT = {"add": operator.add, "multiply": operator.mul, "max": max, "abs": abs}
EXPRESSIONS = st.recursive(
    st.sampled_from(sorted(LEAVES)),
    lambda parts: (
        st.tuples(st.sampled_from(["add", "multiply", "max"]), parts, parts) | st.tuples(st.just("abs"), parts)
    ),
    max_leaves=12,
)


def built(graph, expression):
    if expression in LEAVES:
        return graph.leaf("constant", expression, Varies(LEAVES[expression][1]))
    combine = {"add": graph.add, "multiply": graph.multiply, "max": graph.maximum, "abs": graph.absolute}
    return combine[expression[0]](*(built(graph, part) for part in expression[1:]))


def value_of(expression):
    return LEAVES[expression][0] if expression in LEAVES else EXACT[expression[0]](*map(value_of, expression[1:]))


def evaluated(node):
    if not node.args:
        return node.data if node.op == "number" else LEAVES[node.data][0]
    return EXACT[node.op](*map(evaluated, node.args))


@settings(max_examples=300)
@given(EXPRESSIONS, EXPRESSIONS, EXPRESSIONS, st.sampled_from(["add", "max"]))
def test_common_factors_keep_the_value(factor, first, second, op):
    for common in (factor, ("abs", factor)):
        expression = op, ("multiply", common, first), ("multiply", common, second)
        assert np.isclose(evaluated(built(Graph(), expression)), value_of(expression), rtol=1e-14)


def test_a_speed_along_the_normal_costs_one_product_for_each_path():
    speeds = [("abs", ("add", ("multiply", "a", trace), ("multiply", "b", trace))) for trace in "uv"]
    nodes = ordered([built(Graph(), ("max", *speeds))])
    ops = [node.op for node in nodes if node.args and node.varies == Varies.WITH_PATH]
    assert ops == ["abs", "abs", "max", "multiply"]
