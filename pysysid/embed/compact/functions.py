"""The functions in a description, as tapes. A graph drops whatever a zero or a one makes idle."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array
from ...tracing.derivatives import Differentiator
from ...tracing.expression import Expression, Tape
from ...tracing.graph import Graph

NEAR_ONE = 0.1


def affine(A: Array, B: Array, u0: Array, offset: Array | None = None) -> Expression:
    """``offset + A x + B (u - u0)``."""
    n, graph = A.shape[1], Graph(A.shape[1], B.shape[1])
    moved = [graph.apply("subtract", n + j, graph.constant(at)) for j, at in enumerate(u0.tolist())]
    values = []
    for i, row in enumerate(np.hstack([A, B]).tolist()):
        terms = [*zip(map(graph.constant, row), [*range(n), *moved], strict=True)]
        if i < n and abs(row[i] - 1) < NEAR_ONE:  # a slow pole keeps its digits as 1 + (a - 1)
            terms[i] = graph.constant(row[i] - 1), i
            terms.append((graph.one, i))
        if offset is not None:
            terms.append((graph.one, graph.constant(float(offset[i]))))
        values.append(_sum_of_products(graph, terms))
    return Expression(graph, values)


def map_of(
    g: Expression, errors: Array | None = None, *, sampled: bool = False, sloped: bool = True
) -> dict[str, Any]:
    """A psi_compact_map. Each row of `errors` is one standard deviation of an error in u.

    A map that is `sampled` serves sigma points. Unless it is `sloped` too, or has errors to pass
    on, it has no derivatives.
    """
    n, m = g.n_states, g.n_inputs
    errors = np.zeros((0, m)) if errors is None or not g.uses_input else errors
    members: dict[str, Any] = {"sample": g.tape(0)} if sampled else {}
    if not (sloped or len(errors)):
        return members

    variables = n + m if len(errors) else n
    copy = Expression.from_fields(g.to_fields(), variables, n + m - variables)
    graph, differentiator = copy.graph, Differentiator(copy.graph)
    columns = [differentiator.derivatives(copy.values, j) for j in range(variables)]
    rows = list(zip(*columns, strict=True))
    moves = [
        _sum_of_products(graph, zip(map(graph.constant, error), row[n:], strict=True))
        for error in errors.tolist()
        for row in rows
    ]
    jacobian = [row[:n] for row in rows]
    slopes = sorted({node for row in jacobian for node in row} - graph.constants.keys())
    evaluate = Expression(graph, [*copy.values, *moves, *slopes]).tape(0)
    return members | {
        "evaluate": replace(evaluate, n_states=n, n_inputs=m),
        "n_errors": len(errors),
        "tangent": _tangent(jacobian, slopes, graph.constants),
    }


def matrix_of(g: Expression, size: int) -> Tape:
    """A covariance that `g` gives as a scalar, a diagonal or a matrix, always as the last."""
    if g.n_values == size * size:
        return g.tape(0)
    entries = [g.graph.zero] * (size * size)
    entries[:: size + 1] = g.values * (size // g.n_values)
    return Expression(g.graph, entries).tape(0)


def _tangent(
    jacobian: Sequence[Sequence[int]], slopes: list[int], constants: dict[int, float]
) -> Tape:
    """The Jacobian, whose nodes are among `slopes` or `constants`, times a vector."""
    n = len(jacobian[0])
    graph = Graph(n, len(slopes))
    inputs = {node: n + place for place, node in enumerate(slopes)}

    def entry(node: int) -> int:
        return inputs[node] if node in inputs else graph.constant(constants[node])

    # A term with a factor of one goes first, so that each of the others is a fused multiply-add.
    terms = [zip(map(entry, row), range(n), strict=True) for row in jacobian]
    ordered = [sorted(row, key=lambda term: term[0] != graph.one) for row in terms]
    return Expression(graph, [_sum_of_products(graph, row) for row in ordered]).tape(0)


def _sum_of_products(graph: Graph, terms: Iterable[tuple[int, int]]) -> int:
    total = graph.zero
    for a, b in terms:
        total = graph.apply("add", total, graph.apply("multiply", a, b))
    return total
