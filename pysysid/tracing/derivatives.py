"""Exact derivatives of a graph's nodes, as further nodes of the same graph."""

import math
from collections.abc import Callable, Sequence

from .graph import LOOK_UPS, Graph
from .symbol import Symbol


def _over(numerator: Symbol, denominator: Symbol) -> Symbol:
    """A quotient that is zero at 0 / 0: the slope chosen at the tip of a cone."""
    return numerator.apply("chain", 1 / denominator)


def _choice(first: Symbol) -> tuple[Symbol, Symbol]:
    return first, 1 - first


def _beats(a: Symbol, low: Symbol, high: Symbol) -> Symbol:
    """Whether minimum or maximum picks `a`. A tie goes to the operand that is a fixed bound,
    so that sqrt(maximum(x, 0)) has a finite slope at 0."""
    return low < high if a.graph.states[a.node] else low <= high


# The slope of a result r with respect to each operand; sums and products are handled apart.
SLOPES: dict[str, Callable[..., Sequence[Symbol | float]]] = {
    "subtract": lambda r, a, b: (1, -1),
    "divide": lambda r, a, b: (1 / b, -r / b),
    "negative": lambda r, a: (-1,),
    "power": lambda r, a, b: (b.apply("chain", a ** (b - 1)), r.apply("chain", a.apply("log"))),
    "sqrt": lambda r, a: (0.5 / r,),
    "cbrt": lambda r, a: (1 / (3 * r * r),),
    "exp": lambda r, a: (r,),
    "expm1": lambda r, a: (a.apply("exp"),),
    "log": lambda r, a: (1 / a,),
    "log1p": lambda r, a: (1 / (1 + a),),
    "sin": lambda r, a: (a.apply("cos"),),
    "cos": lambda r, a: (-a.apply("sin"),),
    "tan": lambda r, a: (1 + r * r,),
    "arcsin": lambda r, a: (1 / ((1 - a) * (1 + a)) ** 0.5,),
    "arccos": lambda r, a: (-1 / ((1 - a) * (1 + a)) ** 0.5,),
    "arctan": lambda r, a: (1 / (1 + a * a),),
    "sinh": lambda r, a: (a.apply("cosh"),),
    "cosh": lambda r, a: (a.apply("sinh"),),
    "tanh": lambda r, a: (1 - r * r,),
    "arcsinh": lambda r, a: (1 / a.apply("hypot", 1),),
    "arccosh": lambda r, a: (1 / ((a - 1) * (a + 1)) ** 0.5,),
    "arctanh": lambda r, a: (1 / ((1 - a) * (1 + a)),),
    "erf": lambda r, a: (2 / math.sqrt(math.pi) * (-(a * a)).apply("exp"),),
    "arctan2": lambda r, a, b: (_over(b, a * a + b * b), _over(-a, a * a + b * b)),
    "hypot": lambda r, a, b: (_over(a, r), _over(b, r)),
    "absolute": lambda r, a: (a.apply("sign"),),
    "copysign": lambda r, a, b: (a.apply("sign") * r.apply("sign"), 0),
    "fmod": lambda r, a, b: (1, ((r - a) / b).apply("rint")),
    "minimum": lambda r, a, b: _choice(_beats(a, a, b)),
    "maximum": lambda r, a, b: _choice(_beats(a, b, a)),
    "where": lambda r, a, b, c: (0, *_choice(a.apply("where", 1, 0))),
    **dict.fromkeys(("sign", "floor", "rint"), lambda r, a: (0,)),
    **dict.fromkeys(("less", "less_equal", "equal", *LOOK_UPS), lambda r, a, b: (0, 0)),
}


class Differentiator:
    """Forward-mode differentiation that visits only the nodes which depend on the state."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._slopes: dict[int, list[tuple[int, int]]] = {}

    def derivatives(self, roots: Sequence[int], state: int) -> list[int]:
        """The derivative of each root by x[state]; `graph.zero` where there is none."""
        graph = self.graph
        found = {state: graph.one}
        for node in graph.ancestors(roots, state=state):
            total = None
            for operand, slope in self._slopes_of(node):
                if operand in found:
                    term = graph.apply("chain", slope, found[operand])
                    total = term if total is None else graph.apply("add", total, term)
            if total is not None and graph.constants.get(total) != 0:
                found[node] = total
        return [found.get(root, graph.zero) for root in roots]

    def _slopes_of(self, node: int) -> list[tuple[int, int]]:
        """Pairs of an operand and the node's slope with respect to it."""
        if node not in self._slopes:
            graph, operands = self.graph, self.graph.operands[node]
            name = graph.names[node]
            slopes: Sequence[int] = ()
            if name in ("multiply", "chain"):  # most nodes: spare them the cost of symbols
                slopes = operands[::-1]
            elif name == "add":
                slopes = graph.one, graph.one
            elif operands:
                result, *arguments = (Symbol(graph, each) for each in (node, *operands))
                slopes = [result.lift(slope).node for slope in SLOPES[name](result, *arguments)]
            self._slopes[node] = list(zip(operands, slopes, strict=True))
        return self._slopes[node]
