"""Time fdal against its other paths, Ipopt and a plain multigrid solve.

Each contender runs in a process of its own, one after the other, on the same discrete problem and tolerance. Ratios are
to `default`, which always runs. Keep the machine otherwise idle.

contenders:
  default      fdal solve, on one rank, with a warm kernel cache
  cold         the same with an empty kernel cache
  parallel     the same on --ranks ranks
  direct       with --linear-solver direct
  multigrid    with --linear-solver multigrid
  fieldsplit   with --linear-solver fieldsplit
  paper        with --paper
  ipopt        Ipopt with MUMPS; needs `pip install casadi`
  state-solve  one Firedrake Newton-multigrid solve of the state equation; for the paper's examples only

--max-nodes adds a run with --adapt for each N, and a table of the errors against the nodes and the time.

examples:
  fdal benchmark --example 3 --refine 5
  fdal benchmark --example 1 3 --refine 6 7 --against ipopt state-solve parallel
  fdal benchmark examples/hot-plate.toml --refine 2 --against direct
  fdal benchmark examples/two-strips.toml --refine 5 --against ipopt
  fdal benchmark --example 3 --refine 3 5 7 --max-nodes 4000 40000 --against

exit status: 0 if every answer agrees, 3 if a run failed or disagrees
"""

import argparse
import importlib.util
import itertools
import json
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from fdal.model.options import check_values
from fdal.runtime import launch
from fdal.runtime.errors import InputError, Mistake, Mistakes
from fdal.storage.folder import check_folder, fresh_folder
from fdal.studies.benchmark import table
from fdal.studies.benchmark.runs import ADAPTIVE, CONTENDERS, Run, Source, label, measure

FORMAT_VERSION = 1

_FOR_FILES = ("cold", "parallel", "direct", "ipopt")  # The paper's algorithms and fieldsplit crawl on real parts.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", type=Path, nargs="*", metavar="PROBLEM.toml", help="problem files, before any flag")
    add("--example", type=int, nargs="+", choices=(1, 2, 3), help="default: 3, unless there are files")
    add("--refine", type=int, nargs="+", default=[5], metavar="K", help="default: 5")
    add("--against", nargs="*", choices=CONTENDERS[1:], metavar="CONTENDER", help="default: all that apply")
    add("--max-nodes", type=int, nargs="+", default=[], metavar="N", help="also adapt the base mesh, up to N nodes")
    add("--ranks", type=int, default=2, help="for `parallel` (default 2)")
    add("--limit", type=float, metavar="SECONDS", help="stop any one run after this long")
    add("--output", type=Path, metavar="DIR", help="default: a new folder under results/")


def _contenders(arguments: argparse.Namespace) -> list[str]:
    against = arguments.against
    if against is None:
        against = _FOR_FILES if arguments.files else CONTENDERS[1:]
    if arguments.files and "state-solve" in against:
        raise InputError.about("--against", "state-solve is for the paper's examples only")
    if "ipopt" in against and not importlib.util.find_spec("casadi"):
        if arguments.against:
            raise InputError.about("--against", "ipopt needs CasADi; run `pip install casadi`")
        print("fdal: warning: leaving out ipopt, which needs `pip install casadi`", file=sys.stderr)
        against = [name for name in against if name != "ipopt"]
    return ["default", *dict.fromkeys(against)]


def _sources(arguments: argparse.Namespace) -> list[Source]:
    files = list(dict.fromkeys(arguments.files))
    names = [label(path) for path in files]
    mistakes = Mistakes(Mistake(path, "no such file") for path in files if not path.is_file())
    mistakes += [Mistake("", f"two files are named {name}; rename one") for name in names if names.count(name) > 1]
    mistakes.report()
    return [*dict.fromkeys(arguments.example or ([] if files else [3])), *files]


def _record(runs: list[Run], new: Run, folder: Path) -> None:
    runs.append(new)
    record = {"format_version": FORMAT_VERSION, "runs": [asdict(run) for run in runs]}
    (folder / "benchmark.json").write_text(json.dumps(record, indent=2) + "\n")


def run(arguments: argparse.Namespace) -> int:
    launch.require_firedrake()
    for name, values in [
        ("refine", arguments.refine),
        ("ranks", [arguments.ranks]),
        ("limit", [arguments.limit]),
        ("max_nodes", arguments.max_nodes),
    ]:
        for value in filter(lambda value: value is not None, values):
            check_values({name: value}).report()
    contenders, sources = _contenders(arguments), _sources(arguments)
    folder = arguments.output or fresh_folder("benchmark")
    check_folder(folder, overwrite=False, resume=False)
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise InputError.about("--output", f"{folder} is not empty")

    runs: list[Run] = []
    print(table.header(), flush=True)
    for source in sources:
        with tempfile.TemporaryDirectory() as scratch:  # Fill the kernel cache.
            for contender in {"default", "state-solve"} & set(contenders):
                measure(contender, source, min(1, *arguments.refine), Path(scratch), 1, None)
            if arguments.max_nodes:
                measure(ADAPTIVE, source, 0, Path(scratch), 1, None, min(arguments.max_nodes))
        for refine, contender in itertools.product(dict.fromkeys(arguments.refine), contenders):
            _record(runs, measure(contender, source, refine, folder, arguments.ranks, arguments.limit), folder)
            print(table.row(runs[-1], runs), flush=True)
        for nodes in dict.fromkeys(arguments.max_nodes):
            _record(runs, measure(ADAPTIVE, source, 0, folder, 1, arguments.limit, nodes), folder)
    if arguments.max_nodes:
        print(f"\n{table.accuracy_table(runs)}")
    faults = table.faults(runs)
    print(f"\nlogs and benchmark.json are in {folder}", *faults, sep="\n")
    return 3 if faults else 0
