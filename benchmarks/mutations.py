"""Change one operator or constant at a time, and see whether a numerical test fails.

    python benchmarks/mutations.py [--share 0.2] [--journal FILE] [FILE_OR_FOLDER ...]

It notes which tests reach each line, and runs those on each change. The source is never edited.
A journal lets a run go on later, and tries again only the changes that survived.
"""

import argparse
import ast
import copy
import gc
import json
import multiprocessing
import os
import pkgutil
import random
import signal
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

import coverage
import pytest

import pelcli

ROOT = Path(__file__).parent.parent
FOLDERS = ["inference", "estimators", "diagnostics", "tolerance"]
# These compare numbers. Those of the manual, the report and the commands pin printed output.
TESTS = [f"tests/{each}" for each in (*FOLDERS, "models", "design")]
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
    """The `node`th node of a file becomes `new`. A test can notice that only if it runs `lines`.

    Those are its statement's or, outside any function, those that use what it defines.
    """

    path: str
    node: int
    lines: tuple[int, ...]
    is_global: bool
    is_constant: bool
    new: ast.AST
    label: str


def changes(path: Path) -> Iterator[Change]:
    tree = ast.parse(path.read_text("utf-8"))
    statements = {}
    seen: Counter[str] = Counter()
    for statement in ast.walk(tree):
        if isinstance(statement, ast.stmt):
            statements |= dict.fromkeys(ast.walk(statement), statement)
    for number, node in enumerate(ast.walk(tree)):
        for new in _variants(node, is_global=node in tree.body):
            statement = statements[node]
            first = getattr(statement, "body", [statement])[0]
            last = max(first.lineno, node.end_lineno)
            lines = tuple(range(statement.lineno, last + 1))
            if is_global := statement in tree.body:
                defined = {each.id for each in ast.walk(statement) if _is_name(each, ast.Store)}
                names = (each for each in ast.walk(tree) if _is_name(each, ast.Load))
                lines = tuple(each.lineno for each in names if each.id in defined)
            label = f"{path.parent.name}/{path.name}: {ast.unparse(node)}  ->  {ast.unparse(new)}"
            seen[label] += 1
            label += f" ({seen[label]})" * (seen[label] > 1)
            yield Change(
                str(path), number, lines, is_global, node is statement and is_global, new, label
            )


def _is_name(node: ast.AST, context: type) -> bool:
    return isinstance(node, ast.Name) and isinstance(node.ctx, context)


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


# What the workers inherit: each test by its name, and the package's functions by their file.
ITEMS: dict[str, pytest.Item] = {}
FUNCTIONS: dict[str, list[FunctionType]] = defaultdict(list)


def fails(test: str) -> bool:
    item = ITEMS[test]
    earlier = item.session.testsfailed
    item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
    return item.session.testsfailed > earlier


def silence() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def reaching(tests: list[str]) -> list[tuple[str, float, dict[str, list[int]]]]:
    """Return each test's seconds, and the lines of each file that it runs."""
    silence()
    found = []
    measuring = coverage.Coverage(None, include=[f"pelcli/{each}/*" for each in FOLDERS])
    with measuring.collect():
        for test in tests:
            import_module("tests.definitions").study.cache_clear()
            measuring.switch_context(test)
            started = time.process_time()
            if fails(test):
                print(f"left out, since it fails without any change: {test}", file=sys.stderr)
            else:
                found.append((test, time.process_time() - started, {}))
    data = measuring.get_data()
    for test, _, lines in found:
        data.set_query_context(test)
        lines.update({path: data.lines(path) for path in data.measured_files()})
    return found


def in_order(
    tests: set[str], sizes: dict[str, tuple[int, float]], merits: Counter[str]
) -> list[str]:
    """Put the quickest first, and the case of every test that runs most lines before any other.

    A test moves up with its `merits` in the same file: each change there that it has caught, and
    its share of each line that few others run.
    """
    taken: Counter[str] = Counter()
    cost = {}
    for test in sorted(tests, key=sizes.get, reverse=True):
        function = test.partition("[")[0]
        taken[function] += 1
        promise = (1 + 4 * merits[test]) * (4 if "definition" in test else 1)
        cost[test] = (
            (1 if merits[test] >= 1 else taken[function]) * (0.1 + sizes[test][1]) / promise
        )
    return sorted(cost, key=cost.get)


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from nested(each)


def apply(change: Change) -> None:
    """Change the code that is loaded: importing the package anew takes longer than most tests."""
    tree = ast.parse(Path(change.path).read_text("utf-8"))
    node = list(ast.walk(tree))[change.node]
    vars(node).update({name: getattr(change.new, name, None) for name in node._fields})
    ast.fix_missing_locations(tree)
    if not change.is_global:
        codes = nested(compile(tree, change.path, "exec"))
        by_place = {(each.co_qualname, each.co_firstlineno): each for each in codes}
        for function in FUNCTIONS[change.path]:
            old = function.__code__
            function.__code__ = by_place[old.co_qualname, old.co_firstlineno]
        return
    modules = [each for name, each in sys.modules.items() if name.startswith("pelcli.")]
    (home,) = (each for each in modules if each.__file__ == change.path)
    before = dict(vars(home))
    assignments = [each for each in tree.body if isinstance(each, ast.Assign)]
    exec(compile(ast.Module(assignments, []), change.path, "exec"), vars(home))
    for module in modules:
        for name in before.keys() & vars(module).keys():
            if vars(module)[name] is before[name]:
                setattr(module, name, vars(home)[name])


def catching(change: Change, tests: list[str], seconds: int) -> str | None:
    """Return the first test that fails, in a process of its own. Running out of time is none."""
    silence()
    try:
        apply(change)
    except (TypeError, ZeroDivisionError):
        return "the import"
    signal.signal(signal.SIGPROF, lambda *_: pytest.exit("out of time"))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    with suppress(pytest.exit.Exception):
        return next(filter(fails, tests), None)
    return None


class Trial:
    """A plugin that takes the place of pytest's own loop over the tests."""

    def __init__(self, chosen: list[Change], journal: Path, seconds: int):
        self.chosen = chosen
        self.journal = journal
        self.seconds = seconds

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        ITEMS.update({item.nodeid: item for item in session.items})
        for module in pkgutil.walk_packages(pelcli.__path__, "pelcli."):
            if not module.name.endswith("__main__"):
                import_module(module.name)
        for each in gc.get_objects():
            if type(each) is FunctionType:
                FUNCTIONS[each.__code__.co_filename].append(each)
        gc.freeze()
        with multiprocessing.get_context("fork").Pool(maxtasksperchild=1) as pool:
            self.run(pool)
        return True

    def run(self, pool: "multiprocessing.pool.Pool") -> None:
        workers = os.cpu_count() or 1
        sizes = {}
        reach = defaultdict(set)
        for part in pool.map(reaching, [list(ITEMS)[at::workers] for at in range(workers)], 1):
            for test, seconds, files in part:
                sizes[test] = sum(map(len, files.values())), seconds
                for path, lines in files.items():
                    for line in lines:
                        reach[path, line].add(test)
                        reach[path, 0].add(test)
        self.journal.touch()
        caught = dict(map(json.loads, self.journal.read_text("utf-8").splitlines()))
        caught = {label: test for label, test in caught.items() if test in ITEMS}
        catches: dict[str, Counter[str]] = defaultdict(Counter)
        for (path, line), tests in reach.items():
            if line and len(tests) < 10:
                catches[path].update(dict.fromkeys(tests, 1 / len(tests)))
        waiting = []
        for change in self.chosen:
            if change.label in caught:
                catches[change.path][caught[change.label]] += 1
            else:
                waiting.append(change)
        running = {}
        while waiting or running:
            if waiting and len(running) < workers:
                change = waiting.pop()
                tests = set().union(*(reach[change.path, line] for line in change.lines))
                tests = tests or reach[change.path, 0]
                order = in_order(tests, sizes, catches[change.path])
                running[change] = pool.apply_async(catching, (change, order, self.seconds))
            time.sleep(0.01)
            for change in [each for each in running if running[each].ready()]:
                if test := running.pop(change).get():
                    caught[change.label] = test
                    catches[change.path][test] += 1
                    with self.journal.open("a") as journal:
                        print(json.dumps([change.label, test]), file=journal)
                else:
                    print(f"survived: {change.label}, near line {change.lines[:1]}", flush=True)
        for is_constant, name in ((False, "operators"), (True, "constants")):
            labels = [each.label for each in self.chosen if each.is_constant == is_constant]
            print(f"{name}: {sum(each in caught for each in labels)} of {len(labels)} caught")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", default=[f"pelcli/{each}" for each in FOLDERS])
    parser.add_argument("--share", type=float, default=1.0, help="try this share, at random")
    parser.add_argument("--seconds", type=int, default=40, help="the time allowed for a change")
    parser.add_argument("--journal", type=Path, default=Path(os.devnull))
    options = parser.parse_args()
    os.chdir(ROOT)
    paths = [
        each for path in map(Path, options.paths) for each in sorted(path.glob("*.py")) or [path]
    ]
    every = [change for path in paths for change in changes(path.absolute())]
    chosen = random.Random(0).sample(every, round(options.share * len(every)))
    trial = Trial(chosen, options.journal, options.seconds)
    sys.exit(pytest.main(["-qs", "--tb=no", "-W", "ignore", "--assert=plain", *TESTS], [trial]))


if __name__ == "__main__":
    main()
