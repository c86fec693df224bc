"""Mutation testing: make one small change to the source at a time, and see whether a test fails.

`make mutants` runs this. cosmic-ray makes the changes, in a scratch copy of the checkout. Verdicts
are kept in .mutants.json, so the same command resumes; delete that file to start afresh.
"""

import argparse
import ast
import difflib
import hashlib
import json
import os
import random
import re
import shutil
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.provider import OperatorProvider

from riskcube.kernel_cache import _COMPILED_SOURCE

ROOT = Path(__file__).parent.parent
VERDICTS = ROOT / ".mutants.json"

BOOK = ["worked_book/test_run.py", "worked_book/test_analysis.py"]
MARGIN = [f"margin/test_{name}.py" for name in ("measures", "repos", "sections", "products")]
CHECKS = ["checks/test_each_check.py", "checks/test_table.py", "faults"]
SHOCKS = "analysis/test_one_shock.py"
STRESS = [BOOK[1], "analysis/test_stress_parts.py", "analysis/test_stress.py"]
# What is mutated, and what in tests/ must notice: the quickest and nearest first.
TESTS = {
    "riskcube/margin/*.py": [*BOOK, *MARGIN, "products", *CHECKS, SHOCKS],
    "riskcube/products/*.py": [*BOOK, "products", *MARGIN, *CHECKS, SHOCKS],
    "riskcube/analysis/stress/*.py": STRESS,
    "tasks/graph/stress.py": STRESS,
    "tasks/jobs/stress.py": STRESS,
}


class Swap:
    """An operator of cosmic-ray's form, for the slips that it has none for."""

    PAIRS = (("max", "min"), ("maximum", "minimum"), ("any", "all"), ("+=", "-="), ("&=", "|="))
    OTHER = dict(PAIRS) | {second: first for first, second in PAIRS}

    def mutation_positions(self, node):
        if getattr(node, "value", None) in self.OTHER:
            yield node.start_pos, node.end_pos

    def mutate(self, node, index):
        node.value = self.OTHER[node.value]
        return node


# Only slips that a person might make. The rest, such as << for +, would flatter the kill rate.
PLAUSIBLE = re.compile(
    r".*_(Add_Sub|Sub_Add|Mul_Div|Div_Mul|FloorDiv_Mul|Pow_Mul|BitAnd_BitOr|BitOr_BitAnd)"
    r"|.*_(Eq_NotEq|NotEq_Eq|Is_IsNot|IsNot_Is|Lt_LtE|LtE_Lt|Gt_GtE|GtE_Gt|LtE?_Gt|GtE?_Lt)"
    r"|.*_Delete_.*|Replace.*With.*|AddNot|NumberReplacer|ZeroIterationForLoop"
)
OPERATORS = {"Swap": Swap()} | {
    name: OperatorProvider()[name]() for name in OperatorProvider() if PLAUSIBLE.fullmatch(name)
}


class Mutant(NamedTuple):
    file: str
    line: int
    operator: str
    occurrence: int
    source: str
    tests: list[str]

    @property
    def key(self):
        """A verdict holds for as long as the file is the same."""
        digest = hashlib.sha256(self.source.encode()).hexdigest()[:12]
        return f"{self.file} {digest} {self.operator} {self.occurrence}"

    def code(self):
        return mutate_code(self.source, OPERATORS[self.operator], self.occurrence)

    def diff(self):
        lines = difflib.unified_diff(self.source.splitlines(), self.code().splitlines(), n=0)
        return "\n".join(list(lines)[3:])


def inert(source):
    """Where annotations, messages and assertions are. No operator touches a docstring."""
    for node in ast.walk(ast.parse(source)):
        parts = [getattr(node, "annotation", None), getattr(node, "returns", None)]
        parts += getattr(node, "decorator_list", [])
        if isinstance(node, (ast.JoinedStr, ast.Raise, ast.Assert)):
            parts.append(node)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "zip":
            parts += node.keywords  # strict=True is an assertion
        for part in filter(None, parts):
            yield (part.lineno, part.col_offset), (part.end_lineno, part.end_col_offset)


def every_mutant():
    for pattern, tests in TESTS.items():
        paths = sorted(ROOT.glob(pattern))
        assert paths, f"there is no {pattern}"
        for path in paths:
            file, source = str(path.relative_to(ROOT)), path.read_text()
            nodes, skipped = list(ast_nodes(get_ast(source))), list(inert(source))
            for name, operator in sorted(OPERATORS.items()):
                places = (at for node in nodes for at, _ in operator.mutation_positions(node))
                for occurrence, at in enumerate(places):
                    if not any(start <= at < end for start, end in skipped):
                        yield Mutant(file, at[0], name, occurrence, source, tests)


class Copy:
    """The checkout and its compiled kernels, in a scratch folder."""

    def __init__(self, scratch):
        self.root, self.kernels, self.log = scratch / "copy", scratch / "kernels", scratch / "log"
        for name in ("riskcube", "cluster", "tasks", "tests", "docs"):
            shutil.copytree(ROOT / name, self.root / name)
        for name in ("conftest.py", "pyproject.toml"):
            shutil.copy(ROOT / name, self.root)
        # Every kernel is sealed with the source of all. Hold that part of the seal still, and what
        # remains is the source of the kernel and of what it calls: only mutated ones are compiled.
        with open(self.root / "riskcube/kernel_cache.py", "a") as file:
            file.write(f"_COMPILED_SOURCE = {_COMPILED_SOURCE!r}\n")
        self.compiled = os.environ.get("NUMBA_CACHE_DIR") or scratch / "compiled"

    def test(self, tests, seconds=None, **environment):
        """pytest's exit status, or None if it ran out of time."""
        words = [sys.executable, "-m", "pytest", "-qx", "--tb=line", "-p", "no:cacheprovider"]
        words += ["--basetemp", self.root.with_name("temporary"), *(f"tests/{t}" for t in tests)]
        environment = os.environ | {"PYTHONPATH": str(self.root)} | environment
        with open(self.log, "w") as log:
            process = psutil.Popen(words, cwd=self.root, env=environment, stdout=log, stderr=log)
        try:
            return process.wait(seconds)
        except psutil.TimeoutExpired:
            return None
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()

    def time_unmutated(self, tests):
        start = time.monotonic()
        if self.test(tests, NUMBA_CACHE_DIR=str(self.compiled), PYTHONDONTWRITEBYTECODE=""):
            sys.exit(f"{self.log.read_text()}\nThe tests fail without any mutant.")
        return time.monotonic() - start

    def verdict(self, mutant, seconds):
        """Neither the kernels nor the bytecode of a mutant outlive it."""
        path = self.root / mutant.file
        unmutated = path.rename(path.with_suffix(".unmutated"))
        path.write_text(mutant.code())
        shutil.copytree(self.compiled, self.kernels)
        status = self.test(
            mutant.tests, seconds, NUMBA_CACHE_DIR=str(self.kernels), PYTHONDONTWRITEBYTECODE="1"
        )
        shutil.rmtree(self.kernels)
        unmutated.replace(path)
        if not status:
            return "timed out" if status is None else "survived"
        failed = re.search(r"^(?:FAILED|ERROR) (\S+)", self.log.read_text(), re.MULTILINE)
        return f"killed by {failed[1] if failed else f'exit status {status}'}"


def judge(mutants, verdicts):
    with TemporaryDirectory(prefix="mutants-") as scratch:
        copy = Copy(Path(scratch))
        seconds = copy.time_unmutated(dict.fromkeys(t for own in mutants for t in own.tests))
        print(f"The unmutated tests pass, in {seconds:.0f} s", flush=True)
        for number, mutant in enumerate(mutants, 1):
            verdicts[mutant.key] = verdict = copy.verdict(mutant, 2 * seconds + 60)
            VERDICTS.with_suffix(".new").write_text(json.dumps(verdicts, indent=1))
            VERDICTS.with_suffix(".new").replace(VERDICTS)
            print(f"{number}/{len(mutants)} {mutant.file}:{mutant.line} {verdict}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--survivors", action="store_true", help="try the survivors again")
    options = parser.parse_args()

    mutants = list(every_mutant())
    random.Random(options.seed).shuffle(mutants)
    sample = mutants[: options.count]
    verdicts = json.loads(VERDICTS.read_text()) if VERDICTS.exists() else {}
    wanted = (None, "survived") if options.survivors else (None,)
    if waiting := [mutant for mutant in sample if verdicts.get(mutant.key) in wanted]:
        judge(waiting, verdicts)

    for mutant in sorted(sample):
        if verdicts[mutant.key] == "survived":
            print(f"\n{mutant.file}:{mutant.line} survived\n{mutant.diff()}")
    counts = Counter(verdicts[mutant.key] for mutant in sample)
    killed = len(sample) - counts["survived"]
    print(
        f"\nKilled {killed} of {len(sample)} ({killed / len(sample):.0%}), counting"
        f" {counts['timed out']} that timed out. They were drawn from {len(mutants):,}."
    )


if __name__ == "__main__":
    main()
