"""The share of small planted bugs that the in-process tests notice. Needs `pip install cosmic-ray`.

    python -m benchmarks.mutation FOLDER [--seed 1] [--size 100] [--seconds 600] [--again]

The mutants are cosmic-ray's, in function bodies and module constants: a seeded sample of `size`
from each package. Each is swapped into the loaded code, so no source file changes, and meets only
the tests that reach its statement, quickest first. Tests that need a server cannot see it, and are
left out. FOLDER keeps the results, so a stopped run goes on where it was; use a new one after a
change to the source. `--again` tries the survivors once more, after a change to the tests.
"""

import argparse
import ast
import gc
import json
import os
import random
import re
import signal
import sys
import time
from collections import Counter, defaultdict
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType

import coverage
import pytest
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.provider import OperatorProvider
from scipy.stats import binomtest

PACKAGES = ("design", "stats", "evaluation")
TESTS = [f"tests/{name}" for name in ("numbers", *PACKAGES, "planning/test_positions.py")]
SERVERS = {"service", "redis_server"}
# Slips that a person could make. Most others, such as + to <<, only raise, and flatter the score.
SLIPS = re.compile(
    r"ReplaceBinaryOperator_(Add_Sub|Sub_Add|Mul_Div|Div_Mul|FloorDiv_Mul|Mod_Mul|Pow_Mul"
    r"|BitOr_BitAnd|BitAnd_BitOr)|ReplaceComparisonOperator_(Eq_NotEq|NotEq_Eq|Lt_LtE|Lt_GtE"
    r"|LtE_Lt|LtE_Gt|Gt_GtE|Gt_LtE|GtE_Gt|GtE_Lt|Is_IsNot|IsNot_Is)|ReplaceUnaryOperator_Delete_.*"
    r"|Replace(True|False|And|Or|Break|Continue)With.*|AddNot|NumberReplacer|ZeroIterationForLoop"
)
OPERATORS = {name: OperatorProvider()[name] for name in OperatorProvider() if SLIPS.fullmatch(name)}


def statements(path):
    """Each line that may be mutated, with its statement's lines or else its constant's name."""
    found, tree = {}, ast.parse(path.read_text())
    for function in ast.walk(tree):
        if isinstance(function, ast.FunctionDef):
            for node in ast.walk(function):
                if isinstance(node, ast.stmt) and not isinstance(node, ast.FunctionDef):
                    end = node.body[0].lineno if hasattr(node, "body") else node.end_lineno + 1
                    found |= dict.fromkeys(range(node.lineno, end), range(node.lineno, end))
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            if name.isupper():
                found |= dict.fromkeys(range(node.lineno, node.end_lineno + 1), name)
    return found


def mutants(package):
    for path in sorted(Path("propensity", package).rglob("*.py")):
        places, nodes = statements(path), list(ast_nodes(get_ast(path.read_text())))
        for name, kind in OPERATORS.items():
            operator = kind()
            starts = (start for node in nodes for start, _ in operator.mutation_positions(node))
            for occurrence, (line, _) in enumerate(starts):
                if line in places:
                    yield {"path": str(path), "line": line, "by": name, "occurrence": occurrence}


class Looping(BaseException):
    """A test took several times its usual CPU time. Time spent waiting does not count."""


def interrupt(*_):
    raise Looping


def passes(item, cpu_seconds=0):
    failed = item.session.testsfailed
    item._initrequest()  # or a second run would keep the first one's fixtures
    signal.setitimer(signal.ITIMER_PROF, cpu_seconds, 1)
    try:
        item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
    except Looping:  # raised between the test's phases, where pytest does not catch it
        return False
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return item.session.testsfailed == failed


def traced(items):
    """Each test's CPU time and the lines that it reaches. One that fails already reaches none."""
    tracer = coverage.Coverage(data_file=None, config_file=False, include="propensity/*")
    tests = {}
    with tracer.collect():
        for item in items:
            tracer.switch_context(item.nodeid)
            start, is_sound = time.process_time(), passes(item)
            tests[item.nodeid] = {"sound": is_sound, "seconds": time.process_time() - start}
            tests[item.nodeid]["lines"] = defaultdict(list)
    data = tracer.get_data()
    for path in data.measured_files():
        for line, names in data.contexts_by_lineno(path).items():
            for name in names:
                if name and tests[name]["sound"]:
                    tests[name]["lines"][os.path.relpath(path)].append(line)
    return tests


def plant(path, source, place, functions, patch):
    """Gives the loaded module the behaviour of `source`, until `patch` is undone."""
    if isinstance(place, str):
        home = vars(sys.modules[".".join(path.with_suffix("").parts)])
        (line,) = (n for n in ast.parse(source).body if re.match(rf"{place}\b", ast.unparse(n)))
        old, new = home[place], eval(ast.unparse(line.value), dict(home))
        for name, module in list(sys.modules.items()):
            if name.startswith("propensity.") and vars(module).get(place, ...) is old:
                patch.setattr(module, place, new)
        return
    codes = [compile(source, path.resolve(), "exec")]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        for function in functions.get((code.co_filename, code.co_name, code.co_firstlineno), ()):
            if function.__code__.co_freevars == code.co_freevars:
                patch.setattr(function, "__code__", code)


def lines_of(path, place):
    if not isinstance(place, str):
        return {str(path): set(place)}
    return {
        str(other): {n for n, text in enumerate(other.read_text().split("\n"), 1) if place in text}
        for other in Path("propensity").rglob("*.py")
    }


def tried(mutant, items, tests, functions):
    path, line = Path(mutant["path"]), mutant["line"]
    source = mutate_code(path.read_text(), OPERATORS[mutant["by"]](), mutant["occurrence"])
    place = statements(path)[line]
    wanted = {file: lines for file, lines in lines_of(path, place).items() if lines}

    def reaches(test):
        return any(not wanted[file].isdisjoint(test["lines"].get(file, ())) for file in wanted)

    def seconds(item):
        return tests[item.nodeid]["seconds"]

    chosen = sorted((item for item in items if reaches(tests[item.nodeid])), key=seconds)

    text = source.split("\n")[line - 1].strip()
    with pytest.MonkeyPatch.context() as patch:
        try:
            plant(path, source, place, functions, patch)
        except (ArithmeticError, SyntaxError, TypeError, ValueError):  # as importing it would
            return {"outcome": "invalid", "text": text}
        failing = (item for item in chosen if not passes(item, 2 + 5 * seconds(item)))
        killer = next(failing, None)
    if killer is None:
        return {"outcome": "survived" if chosen else "unreached", "text": text}
    outcome = "killed" if passes(killer) else "unsteady"  # it must pass without the mutant
    return {"outcome": outcome, "text": text, "test": killer.nodeid}


class Run:
    """A pytest plugin."""

    def __init__(self, options):
        self.options, self.deadline = options, time.monotonic() + options.seconds
        options.folder.mkdir(parents=True, exist_ok=True)

    def kept(self, name, make=None):
        path = self.options.folder / f"{name}.json"
        if make and not path.exists():
            self.keep(name, make())
        return json.loads(path.read_text())

    def keep(self, name, value):
        (self.options.folder / f"{name}.json").write_text(json.dumps(value))

    def sample(self):
        chosen, draw = [], random.Random(self.options.seed)
        for package in PACKAGES:
            every = list(mutants(package))
            some = draw.sample(every, min(self.options.size, len(every)))
            chosen += [mutant | {"package": package, "of": len(every)} for mutant in some]
        draw.shuffle(chosen)  # so that a run that is cut short is a random sample too
        return chosen

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        """Without the traceback, which takes longer to write than most tests to run."""
        is_sound = call.excinfo is None or call.excinfo.errisinstance(pytest.skip.Exception)
        outcome = "passed" if is_sound else "failed"
        return pytest.TestReport(item.nodeid, item.location, {}, outcome, None, call.when)

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            pytest.exit("Some tests could not be collected.")
        items = [item for item in session.items if not SERVERS & set(item.fixturenames)]
        for path in Path("propensity").rglob("[!_]*.py"):  # some are loaded only on first use
            import_module(".".join(path.with_suffix("").parts))
        functions = defaultdict(list)
        for found in gc.get_objects():
            if type(found) is FunctionType and found.__code__.co_name != "<lambda>":
                code = found.__code__
                functions[code.co_filename, code.co_name, code.co_firstlineno].append(found)
        gc.freeze()
        signal.signal(signal.SIGPROF, interrupt)
        tests = self.kept("tests", dict)
        while time.monotonic() < self.deadline and (
            new := [item for item in items if item.nodeid not in tests]
        ):
            tests |= traced(new[:25])
            self.keep("tests", tests)
        name = f"seed-{self.options.seed}"
        sample = self.kept(name, self.sample)
        for mutant in sample:
            if self.options.again and not is_killed(mutant):
                mutant.pop("outcome", None)
        for mutant in sample:
            if "outcome" not in mutant and time.monotonic() < self.deadline:
                mutant |= {"outcome": "unfinished", "text": ""}  # if it takes the process down
                self.keep(name, sample)
                mutant |= tried(mutant, items, tests, functions)
        self.keep(name, sample)
        self.sample_tried, self.unsound = sample, [n for n in tests if not tests[n]["sound"]]
        session.testsfailed = 0
        return True


def is_killed(mutant):
    return mutant.get("outcome") == "killed"


def report(sample):
    done = [mutant for mutant in sample if mutant.get("outcome", "invalid") != "invalid"]
    for mutant in sorted(done, key=lambda mutant: (mutant["path"], mutant["line"])):
        if not is_killed(mutant):
            print("{outcome} {path}:{line} {by}\n    {text}".format(**mutant))
    print(f"\n{len(done)} of {len(sample)} tried: {dict(Counter(m['outcome'] for m in done))}")
    for package in PACKAGES:
        if own := [mutant for mutant in done if mutant["package"] == package]:
            killed = sum(map(is_killed, own))
            low, high = binomtest(killed, len(own)).proportion_ci(method="wilson")
            print(
                f"{package}: killed {killed} of {len(own)}, {killed / len(own):.0%} "
                f"(95% interval {low:.0%} to {high:.0%}); it has {own[0]['of']:,} mutants"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--size", type=int, default=100, help="mutants from each package")
    parser.add_argument("--seconds", type=float, default=3600, help="start no mutant after this")
    parser.add_argument("--again", action="store_true", help="try the survivors once more")
    run = Run(parser.parse_args())
    quiet = ["-qq", "--tb=no", "--no-summary", "-p", "no:cacheprovider", "-p", "no:schemathesis"]
    status = pytest.main([*TESTS, *quiet, "-m", "not slow"], [run])
    if status:
        sys.exit(f"pytest ended with {status!r}; run it on {' '.join(TESTS)} to see why.")
    report(run.sample_tried)
    if run.unsound:
        print("Left out, since they fail with no mutant:", *run.unsound, sep="\n  ")


if __name__ == "__main__":
    main()
