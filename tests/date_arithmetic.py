"""Finds dates and durations that meet a bare integer, in whatever of our code the tests run.

numpy 2.5 deprecates that, but it needs a newer Python than the oldest that we support, and earlier
releases say nothing. So our modules are imported with their sums and comparisons watched.
"""

import ast
import builtins
import operator
import re
import sys
from importlib.machinery import PathFinder, SourceFileLoader

import numpy as np

found = set()  # "file:line"
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Eq: "eq", ast.NotEq: "ne"}
_OPERATORS |= {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_NUMPY = (np.ndarray, np.datetime64, np.timedelta64)


def _note(left, right):
    other = right if type(left) is int else left if type(right) is int else None
    if isinstance(other, _NUMPY) and other.dtype.kind in "Mm":
        caller = sys._getframe(2)
        found.add(f"{caller.f_code.co_filename}:{caller.f_lineno}")


def _watched(name, left, right):
    _note(left, right)
    return getattr(operator, name)(left, right)


def _watched_step(left, right):
    _note(left, right)
    return right


def _call(name, node, *arguments):
    return ast.copy_location(ast.Call(ast.Name(name, ast.Load()), list(arguments), []), node)


class _Watch(ast.NodeTransformer):
    def visit_FunctionDef(self, node):
        compiled = {"kernel", "routine"} & {ast.unparse(d) for d in node.decorator_list}
        return node if compiled else self.generic_visit(node)

    def _operation(self, node, op, left, right):
        name = _OPERATORS.get(type(op))
        return _call("_watched", node, ast.Constant(name), left, right) if name else node

    def visit_BinOp(self, node):
        self.generic_visit(node)
        return self._operation(node, node.op, node.left, node.right)

    def visit_Compare(self, node):
        self.generic_visit(node)
        if len(node.ops) > 1:
            return node
        return self._operation(node, node.ops[0], node.left, node.comparators[0])

    def visit_AugAssign(self, node):
        self.generic_visit(node)
        whole = node.target.value if isinstance(node.target, ast.Subscript) else node.target
        if type(node.op) in _OPERATORS and isinstance(whole, ast.Name):
            target = ast.Name(whole.id, ast.Load())
            node.value = _call("_watched_step", node, target, node.value)
        return node


def watched_code(source, path):
    tree = ast.fix_missing_locations(_Watch().visit(ast.parse(source)))
    return compile(tree, path, "exec", dont_inherit=True)


class _Loader(SourceFileLoader):
    def get_code(self, fullname):
        source = self.get_source(fullname)
        if re.search(r"^(from|import) numba", source, re.MULTILINE):  # it may compile any of it
            return super().get_code(fullname)
        return watched_code(source, self.path)


class _Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name.split(".")[0] not in ("riskcube", "tasks"):
            return None
        spec = super().find_spec(name, path, target)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


def watch():
    vars(builtins).update(_watched=_watched, _watched_step=_watched_step)
    sys.meta_path.insert(0, _Finder)
