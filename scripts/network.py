"""Checks the cost model of docs/cluster.md against runs across hosts whose cables have a delay.

    python scripts/network.py HOSTS WORDS...     for `fdal solve WORDS...`, with one rank on each host

It needs what slurm/hosts.sh does, and Debian's vde-switch and vde-wirefilter.
"""

import json
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
DELAY = 1  # Milliseconds on each host's cable. A message passes two cables.


def timed(hosts: int, delay: int, words: list[str], folder: Path) -> float:
    """The seconds of a run with warm kernel caches. Open MPI leaves each rank's counts in the folder."""
    names = [f"node{number + 1}" for number in range(hosts)]
    monitor = {"enable": "2", "enable_output": "3", "filename": str(folder / "counts")}
    counting = [word for name, value in monitor.items() for word in ("--mca", f"pml_monitoring_{name}", value)]
    solve = [sys.executable, str(CHECKOUT / "scripts/run.py"), *words, "--no-fields", "--overwrite"]
    run = ["mpiexec", "--host", ",".join(names), *counting, *solve, "--output", str(folder / "run")]
    script = "; ".join(['"$@"', *(f"fdal-host delay {name} {delay}" for name in names), 'exec "$@"'])
    on_hosts = [str(CHECKOUT / "slurm/hosts.sh"), str(hosts), "sh", "-ec", script, "sh"]
    subprocess.run([*on_hosts, *run], check=True, stdout=subprocess.DEVNULL)
    return json.loads((folder / "run/summary.json").read_text())["seconds"]["total"]


def counts(file: Path) -> tuple[int, float, int]:
    """A rank's collective calls, the latencies that they take, and its messages to the neighbour that gets most.

    A collective call goes up a tree of its ranks and down again.
    """
    text, calls, latencies = file.read_text(), 0, 0.0
    for block in text.split("\nD\t")[1:]:
        ranks = len(block.splitlines()[0].partition("procs:")[2].split(","))
        own = sum(map(int, re.findall(r"(?m)^[OA]2[OA]\t.*\t(\d+) msgs", block))) * (ranks > 1)
        calls, latencies = calls + own, latencies + own * 2 * math.log2(ranks)
    return calls, latencies, max(map(int, re.findall(r"(?m)^E\t.*?\t(\d+) msgs", text)))


def main(hosts: int, words: list[str]) -> None:
    print("| Hosts | Latency (ms) | Collective calls | Exchanges | Added time (s) | Modelled (s) |")
    (CHECKOUT / "build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CHECKOUT / "build") as name:  # All hosts see the checkout.
        folder = Path(name)
        plain, delayed = (timed(hosts, delay, words, folder) for delay in (0, DELAY))
        calls, latencies, exchanges = counts(folder / "counts.0.prof")
    modelled = 2e-3 * DELAY * (latencies + exchanges)
    print(f"| {hosts} | {2 * DELAY} | {calls:,} | {exchanges:,} | {delayed - plain:.1f} | {modelled:.1f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
