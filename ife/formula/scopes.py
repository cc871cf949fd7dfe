"""Which names in an expression come from outside it, and not from a lambda or comprehension."""

import ast
from collections import deque
from collections.abc import Iterator

COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def walk(root: ast.AST) -> Iterator[tuple[ast.AST, frozenset[str]]]:
    """Each node, with the names that lambdas and comprehensions around it have bound."""
    pending: deque[tuple[ast.AST, frozenset[str]]] = deque([(root, frozenset())])
    while pending:
        node, bound = pending.popleft()
        yield node, bound
        if isinstance(node, ast.Lambda):
            own = {arg.arg for arg in ast.iter_child_nodes(node.args) if isinstance(arg, ast.arg)}
            pending += [(node.args, bound), (node.body, bound | own)]
        elif isinstance(node, COMPREHENSIONS):
            for loop in node.generators:
                pending.append((loop.iter, bound))
                bound |= {name.id for name in ast.walk(loop.target) if isinstance(name, ast.Name)}
                pending += [(part, bound) for part in (loop.target, *loop.ifs)]
            results = (node.key, node.value) if isinstance(node, ast.DictComp) else (node.elt,)
            pending += [(result, bound) for result in results]
        else:
            pending += [(child, bound) for child in ast.iter_child_nodes(node)]


def free_names(root: ast.AST) -> list[ast.Name]:
    return [n for n, bound in walk(root) if isinstance(n, ast.Name) and n.id not in bound]
