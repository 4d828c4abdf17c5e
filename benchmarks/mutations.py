"""Change one operator or constant at a time, and see whether a numerical test fails.

    python benchmarks/mutations.py [--share 0.2] [--journal FILE] [FILE_OR_FOLDER ...]

It notes which tests reach each line, and runs those on each change. The source is never edited.
A journal lets a run go on later, and tries again only the changes that survived.
"""

import argparse
import ast
import copy
import json
import multiprocessing
import os
import random
import signal
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple

import coverage
import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = ["pelcli/inference", "pelcli/estimators", "pelcli/diagnostics"]
# These compare numbers. Those of the manual, the report and the commands pin printed output.
TESTS = ["tests/inference", "tests/estimators", "tests/diagnostics", "tests/models", "tests/design"]
LIBRARIES = [
    "scipy.stats",
    "statsmodels.api",
    "linearmodels",
    "ivmodels.tests",
    "sympy",
    "pydantic",
]
SECONDS_A_CHANGE = 40
SWAPS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.FloorDiv: ast.Mult,
    ast.Pow: ast.Mult,
    ast.USub: ast.UAdd,
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}


class Change(NamedTuple):
    """The `node`th node of a file becomes `new`. `lines` are those of its statement."""

    path: str
    node: int
    lines: range
    new: ast.AST
    label: str


def changes(path: Path) -> Iterator[Change]:
    tree = ast.parse(path.read_text("utf-8"))
    statements = {}
    for statement in ast.walk(tree):
        if isinstance(statement, ast.stmt):
            statements |= dict.fromkeys(ast.walk(statement), statement)
    for number, node in enumerate(ast.walk(tree)):
        for new in _variants(node, is_global=node in tree.body):
            statement = statements[node]
            first = getattr(statement, "body", [statement])[0]
            last = max(first.lineno, node.end_lineno)
            lines = range(0) if statement in tree.body else range(statement.lineno, last + 1)
            label = f"{path.name}: {ast.unparse(node)}  ->  {ast.unparse(new)}"
            yield Change(str(path), number, lines, new, label)


def _variants(node: ast.AST, is_global: bool) -> Iterator[ast.AST]:
    """Swap an operator. Double a module's constant, and turn it to zero."""
    new = copy.copy(node)
    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) | ast.UnaryOp(op=op) if type(op) in SWAPS:
            if not isinstance(getattr(node, "operand", None), ast.Constant):
                new.op = SWAPS[type(op)]()
                yield new
        case ast.Compare(ops=[op, *rest]) if type(op) in SWAPS:
            new.ops = [SWAPS[type(op)](), *rest]
            yield new
        case ast.Assign(value=ast.Constant(int() | float()) | ast.BinOp(ast.Constant())) if (
            is_global
        ):
            for factor in (2, 0):
                yield ast.Assign(
                    node.targets, ast.BinOp(node.value, ast.Mult(), ast.Constant(factor)), lineno=0
                )


class Recorder:
    """Notes each test's time, and tells coverage which one is running."""

    def __init__(self, measuring: coverage.Coverage):
        self.measuring = measuring
        self.seconds: dict[str, float] = {}

    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        import_module("tests.definitions").study.cache_clear()
        self.measuring.switch_context(item.nodeid)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            pytest.exit(f"{report.nodeid} fails without any change")
        if report.when == "call":
            self.seconds[report.nodeid] = report.duration


def reaching(folders: list[str]) -> dict[str, Any]:
    """Return each test's seconds, and for each line of each file the tests that run it."""
    measuring = coverage.Coverage(None, include=[f"{each}*" for each in folders])
    recorder = Recorder(measuring)
    measuring.start()
    if pytest.main(["-q", "-W", "ignore", *TESTS], plugins=[recorder]):
        raise RuntimeError("the tests fail without any change")
    measuring.stop()
    data = measuring.get_data()
    lines = {path: data.contexts_by_lineno(path) for path in data.measured_files()}
    return {"seconds": recorder.seconds, "lines": lines}


def tests_for(change: Change, reach: dict[str, Any]) -> list[str]:
    """Put the quickest first, and one case of every test before a second of any."""
    by_line = reach["lines"].get(change.path, {})
    found = {test for line in change.lines or by_line for test in by_line.get(line, ()) if test}
    taken: dict[str, int] = defaultdict(int)
    rounds = {}
    for test in sorted(
        found & reach["seconds"].keys(), key=lambda test: (hash(test) % 3, reach["seconds"][test])
    ):
        taken[test.partition("[")[0]] += 1
        rounds[test] = taken[test.partition("[")[0]] * (0.1 + reach["seconds"][test])
    return sorted(rounds, key=lambda test: rounds[test] / (4 if "definition" in test else 1))


class InOrder:
    def __init__(self, tests: list[str]):
        self.tests = tests

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[test] for test in self.tests if test in by_name]


def survives(task: tuple[Change, list[str]]) -> tuple[Change, bool]:
    """Run in a process of its own. A change that outlasts its time counts as surviving."""
    change, tests = task
    tree = ast.parse(Path(change.path).read_text("utf-8"))
    node = list(ast.walk(tree))[change.node]
    vars(node).update(
        {name: getattr(change.new, name) for name in node._fields if hasattr(change.new, name)}
    )
    code = compile(ast.fix_missing_locations(tree), change.path, "exec")
    unchanged = SourceFileLoader.get_code
    SourceFileLoader.get_code = lambda self, name: (
        code if self.path == change.path else unchanged(self, name)
    )
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    signal.signal(signal.SIGALRM, lambda *_: pytest.exit("out of time", 0))
    signal.alarm(SECONDS_A_CHANGE)
    # Importing the other packages' tests takes longer than most changes take to fail.
    first = [test for test in tests if "definition" in test]
    for some in filter(None, (first, [test for test in tests if test not in first])):
        files = dict.fromkeys(test.partition("::")[0] for test in some)
        options = ["-xq", "--tb=no", "-W", "ignore", "-p", "no:cacheprovider", "--assert=plain"]
        if pytest.main([*options, *files], plugins=[InOrder(some)]):
            return change, False
    return change, True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", default=FOLDERS)
    parser.add_argument(
        "--share", type=float, default=1.0, help="try a random share of the changes"
    )
    parser.add_argument("--journal", type=Path, default=Path(os.devnull))
    options = parser.parse_args()
    os.chdir(ROOT)
    paths = [
        each for path in map(Path, options.paths) for each in sorted(path.glob("*.py")) or [path]
    ]
    every = [change for path in paths for change in changes(path.absolute())]
    chosen = random.Random(0).sample(every, round(options.share * len(every)))
    caught = set()
    with suppress(FileNotFoundError):
        caught = set(map(json.loads, options.journal.read_text("utf-8").splitlines()))
    for name in LIBRARIES:
        import_module(name)

    counts: Counter[tuple[bool, bool]] = Counter()
    forking = multiprocessing.get_context("fork")
    with forking.Pool(maxtasksperchild=1) as pool, options.journal.open("a") as journal:
        reach = pool.apply(reaching, (options.paths,))
        tasks = [(each, tests_for(each, reach)) for each in chosen if each.label not in caught]
        counts.update((bool(each.lines), False) for each in chosen if each.label in caught)
        for change, survived in pool.imap_unordered(survives, tasks):
            counts[bool(change.lines), survived] += 1
            if survived:
                print(f"survived at line {change.lines.start}, {change.label}", flush=True)
            else:
                print(json.dumps(change.label), file=journal, flush=True)
    for kind, name in ((True, "operators"), (False, "constants")):
        print(f"{name}: {counts[kind, False]} caught, {counts[kind, True]} survived")


if __name__ == "__main__":
    main()
