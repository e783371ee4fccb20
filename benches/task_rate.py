"""Small tasks a second through a coordinator and two nodes, beside Dask with two workers.

    python3 benches/task_rate.py [PHASEWORK]

Phasework's tasks each solve a two-state chain, travel over TLS, and are on disk before they
count; its time is that of the whole `run` command. Dask's tasks do nothing and are not stored;
its time is from the first submission to the last result. Dask is `pip install distributed`.
"""

import csv
import importlib
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

TASKS = 20_000
TARGET = Path(__file__).resolve().parent.parent / "target"
MODEL = """
param n = 1
place Up = 1
transition fail: Up -> none rate n / 1e6
measure up = prob(Up at 1)
"""


@dataclass
class Rate:
    name: str
    tasks: int
    seconds: float
    scheduler_bytes: int

    @property
    def per_second(self) -> float:
        return self.tasks / self.seconds


def peak_bytes(pid: int) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) << 10


@contextmanager
def server(command: list[str], folder: Path, ready: str) -> Iterator[int]:
    """Keeps a server running, and gives its process id once its log says that it is ready."""
    with tempfile.NamedTemporaryFile("w") as log:
        process = subprocess.Popen(command, cwd=folder, stderr=log)
        try:
            while ready not in (said := Path(log.name).read_text()):
                if process.poll() is not None:
                    raise RuntimeError(f"{command[1]} ended: {said}")
                time.sleep(0.01)
            yield process.pid
        finally:
            process.terminate()
            process.wait()


def check(run: subprocess.CompletedProcess[str], tasks: int) -> None:
    rows = list(csv.DictReader(run.stdout.splitlines()))
    right = (math.isclose(float(row["value"]), math.exp(-float(row["n"]) / 1e6)) for row in rows)
    if f"{tasks} tasks computed" not in run.stderr or len(rows) != tasks or not all(right):
        raise RuntimeError(f"the results are wrong: {run.stderr}")


def phasework_rate(program: Path, runs: int, tasks: int) -> Rate:
    """So many runs of so many tasks each, one after another, into one new store."""
    # Not the temporary folder, which may be in memory and so make flushing free.
    TARGET.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=TARGET) as name, ExitStack() as servers:
        folder = Path(name)
        (folder / "unit.pw").write_text(MODEL)
        access = "--access=access.toml"
        serve = [str(program), "serve", "--store=store", access]
        coordinator = servers.enter_context(server(serve, folder, "coordinator ready"))
        for _ in range(2):
            node = [str(program), "node", "--threads=1", access]
            servers.enter_context(server(node, folder, "joined"))
        seconds = 0.0
        for first in range(1, runs * tasks, tasks):
            sweep = f"--sweep=n={first}..{first + tasks - 1}"
            command = [str(program), "run", "unit.pw", sweep, "--format=csv", access]
            start = time.perf_counter()
            run = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
            seconds += time.perf_counter() - start
            check(run, tasks)
        label = "Phasework, one run" if runs == 1 else f"Phasework, {runs} runs"
        return Rate(label, runs * tasks, seconds, peak_bytes(coordinator))


def dask_rate(tasks: int) -> Rate:
    distributed = importlib.import_module("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        start = time.perf_counter()
        results = client.gather(client.map(abs, range(tasks)))
        seconds = time.perf_counter() - start
    if results != list(range(tasks)):
        raise RuntimeError("Dask's results are wrong")
    return Rate(f"Dask {distributed.__version__}", tasks, seconds, peak_bytes(os.getpid()))


def main() -> None:
    program = Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else TARGET / "release/phasework"
    dask = dask_rate(TASKS)
    sizes = [(1, TASKS), (10, TASKS), (1, 10 * TASKS)]
    print("| scheduler | tasks | tasks a second | times Dask | scheduler's peak memory |")
    print("|---|---|---|---|---|")
    for rate in [dask, *(phasework_rate(program, runs, tasks) for runs, tasks in sizes)]:
        print(
            f"| {rate.name} | {rate.tasks:,} | {rate.per_second:,.0f} "
            f"| {rate.per_second / dask.per_second:.1f} | {rate.scheduler_bytes / 1e6:.0f} MB |"
        )


if __name__ == "__main__":
    main()
