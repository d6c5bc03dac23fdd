"""Traced functions of x, u and parameters, which take new parameters without a new trace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from .._native import function as native
from .derivatives import Differentiator
from .expression import Expression, Tape
from .graph import LOOK_UPS, Graph

# The operations whose derivatives of zero hide a jump in their value.
JUMPS = frozenset({"sign", "copysign", "floor", "rint", "fmod", "less", "less_equal", "equal"})


def copied(source: Graph, roots: Sequence[int], target: Graph, known: dict[int, int]) -> list[int]:
    """The `roots` as nodes of `target`, given those that some of their ancestors become."""
    found, tables = dict(known), [target.table(values) for values in source.tables]
    for node in source.ancestors(roots):
        name, operands = source.names[node], source.operands[node]
        if node in source.constants:
            found[node] = target.constant(source.constants[node])
        elif node not in found and operands and all(each in found for each in operands):
            new = [found[each] for each in operands]
            if name in LOOK_UPS:
                new[1] = tables[int(source.constants[operands[1]])]
            found[node] = target.apply(name, *new)
    return [found[root] for root in roots]


class Parametric:
    """The nodes `values` of a graph whose last `k` states are parameters.

    What depends on the parameters alone is computed once for each set of them, and reaches the
    tape of the rest as constants.
    """

    def __init__(self, graph: Graph, values: list[int], k: int) -> None:
        self.graph, self.values, self.k = graph, values, k
        self.n_states, self.n_inputs = n, m = graph.n_states - k, graph.n_inputs
        leaves = [*range(n), *range(n + k, n + k + m)]
        varying, used = set(leaves), set(values)
        for node in graph.ancestors(values):
            if not varying.isdisjoint(graph.operands[node]):
                varying.add(node)
                used.update(graph.operands[node])
        fixed = sorted(used - varying - graph.constants.keys())
        head, body = Graph(k, 0), Graph(n, m + len(fixed))
        in_head = copied(graph, fixed, head, {n + i: i for i in range(k)})
        in_body = copied(graph, values, body, {old: i for i, old in enumerate(leaves + fixed)})
        self._head = Expression(head, in_head).function(0) if fixed else None
        self._body, self._tapes = Expression(body, in_body), dict[int, Tape]()

    def at(self, theta: Array) -> "Tuned":
        """The function of x and u for these parameters."""
        head, theta = self._head, np.ascontiguousarray(theta)
        fixed = np.empty(0) if head is None else head.values(theta[None], np.empty((1, 0)))[0]
        return Tuned(self, fixed, self._body.degree, self._body.uses_input)

    def compiled(self, fixed: Array, order: int) -> native.Function:
        if order not in self._tapes:
            self._tapes[order] = self._body.tape(order)
        tape = self._tapes[order]  # its last inputs lie just before its constants
        tape = replace(tape, n_inputs=self.n_inputs, constants=np.append(fixed, tape.constants))
        return native.TapeFunction(tape, self._body.is_affine)

    @property
    def has_jumps(self) -> bool:
        """Whether the values may jump as a state or a parameter moves."""
        graph = self.graph
        nodes = graph.ancestors(self.values)
        return any(graph.names[node] in JUMPS and graph.states[node] for node in nodes)

    def with_sensitivities(self, width: int) -> "Parametric":
        """The same function, with each state and each value followed by `width` derivatives.

        The first k are by the parameters, and any others by whatever else the states depend on.
        """
        source, n, m, k = self.graph, self.n_states, self.n_inputs, self.k
        differentiator, size = Differentiator(source), n * (1 + width)
        columns = [differentiator.derivatives(self.values, j) for j in range(n + k)]
        nodes = [node for row in zip(self.values, *columns, strict=True) for node in row]
        graph = Graph(size + k, m)
        places = [*range(0, size, 1 + width), *range(size, size + k + m)]
        rows = np.reshape(copied(source, nodes, graph, dict(enumerate(places))), (-1, 1 + n + k))
        values = []
        for value, *slopes in rows.tolist():
            values.append(value)
            for column in range(width):
                total = slopes[n + column] if column < k else graph.zero
                for slope, state in zip(slopes[:n], places, strict=False):
                    if slope != graph.zero:
                        term = graph.apply("chain", slope, state + 1 + column)
                        total = graph.apply("add", total, term)
                values.append(total)
        return Parametric(graph, values, k)


@dataclass(frozen=True, eq=False)
class Tuned:
    """The counterpart of an `Expression`, for one set of parameters. It can run, but not save."""

    source: Parametric
    fixed: Array
    degree: int | None
    uses_input: bool

    def function(self, order: int, angles: tuple[int, ...] = ()) -> native.Function:
        """The compiled function, with derivatives up to `order`."""
        return self.source.compiled(self.fixed, order)
