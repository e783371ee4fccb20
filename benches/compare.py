"""Runs Phasework beside its peers, checks that the answers agree, and prints the ratios.

    pip install stormpy distributed
    python3 benches/compare.py [ROW ...]

Times and peak memory are those of whole processes, and every run has a new, empty store.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import fault_trees

ROOT = Path(__file__).resolve().parent.parent

# Storm's default, at which both are run.
STORM_TOLERANCE = 1e-6

# GreatSPN is not run. These were measured on one machine, and Storm's time scales them to this one.
RECORDED_STORM_SECONDS = 13.3
RECORDED_GREATSPN = {"reactor": (24.8, 3000.0), "factory": (1.15, 185.0)}


class BenchmarkError(Exception):
    """A program failed, or gave a wrong answer."""


@dataclass
class Run:
    seconds: float
    megabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:.0f} MB"

    def points(self) -> list[dict[str, Any]]:
        return list(json.loads(self.output)["points"])

    def values(self) -> dict[str, float]:
        return values_of(self.points()[0])


@dataclass
class Line:
    work: str
    ours: str
    beside: str = ""
    ratio: str = ""


def values_of(point: dict[str, Any]) -> dict[str, float]:
    return {name: measure["value"] for name, measure in point["measures"].items()}


def measure(command: list[str]) -> Run:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=ROOT, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode != 0:
            raise BenchmarkError(f"{' '.join(command)} failed:\n{errors.read()}")
        unit = 1 if sys.platform == "darwin" else 1024
        return Run(seconds, usage.ru_maxrss * unit / 1e6, output.read())


def agree(found: dict[str, float], expected: dict[str, float], tolerance: float) -> None:
    for name, value in expected.items():
        if not math.isclose(found[name], value, rel_tol=tolerance):
            raise BenchmarkError(f"{name} is {found[name]!r}, not {value!r}")


@dataclass
class Bench:
    program: Path
    repeats: int
    trees: list[Path]
    storm_runs: dict[int, Run] = field(default_factory=dict)

    def once(self, model: str, *flags: str) -> Run:
        # Not the temporary folder, which may be in memory and so make flushing free.
        with tempfile.TemporaryDirectory(dir=ROOT / "target") as store:
            command = [str(self.program), "run", model, "--format=json", f"--store={store}"]
            return measure([*command, *flags])

    def ours(self, model: str, *flags: str) -> Run:
        runs = (self.once(model, *flags) for _ in range(self.repeats))
        return min(runs, key=lambda run: run.seconds)

    def storm(self, cards: int) -> Run:
        if cards not in self.storm_runs:
            command = [sys.executable, "benches/storm_kanban.py", str(cards)]
            self.storm_runs[cards] = measure(command)
        return self.storm_runs[cards]

    def greatspn(self, model: str) -> Run:
        seconds, megabytes = RECORDED_GREATSPN[model]
        return Run(seconds * self.storm(4).seconds / RECORDED_STORM_SECONDS, megabytes, "")


def against(work: str, ours: Run, name: str, peer: Run) -> Line:
    speed, memory = peer.seconds / ours.seconds, ours.megabytes / peer.megabytes
    ratio = f"{speed:.1f} times as fast, {memory:.2f} of the memory"
    return Line(work, str(ours), f"{name}: {peer}", ratio)


def scaled(work: str, large: Run, small: Run) -> Line:
    times, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
    ratio = f"{times:.1f} times the time, {memory:.2f} of the memory"
    return Line(work, str(large), f"the row above: {small}", ratio)


def kanban(bench: Bench, cards: int) -> Iterator[Line]:
    storm = bench.storm(cards)
    equal = f"--tolerance={STORM_TOLERANCE}"
    ways = {"": [equal], ", one thread": [equal, "--threads=1"], ", at 1e-8": []}
    for way, flags in ways.items():
        ours = bench.ours("examples/kanban.pw", f"--set=cards={cards}", *flags)
        agree(ours.values(), json.loads(storm.output.splitlines()[-1]), 2 * STORM_TOLERANCE)
        yield against(f"kanban, {cards} cards{way}", ours, "Storm", storm)


def reactor(bench: Bench) -> Iterator[Line]:
    ours = bench.ours("examples/reactor.pw")
    expected = {"unavailability": 3.6271371843e-4, "unavailable_at_end": 2.1607218794e-4}
    agree(ours.values(), expected, 2e-8)
    yield against("reactor", ours, "GreatSPN, scaled", bench.greatspn("reactor"))
    longer = bench.ours("examples/reactor.pw", "--set=rounds=300")
    yield scaled("reactor, 300 rounds", longer, ours)


def study(bench: Bench) -> Iterator[Line]:
    ours = bench.ours("examples/reactor.pw", "--study=interval")
    singles = []
    for point in ours.points():
        singles.append(bench.once("examples/reactor.pw", f"--set=gap={point['params']['gap']}"))
        agree(values_of(point), singles[-1].values(), 0.0)
    seconds = sum(run.seconds for run in singles)
    one_by_one = Run(seconds, max(run.megabytes for run in singles), "")
    yield against(f"reactor, study of {len(singles)} points", ours, "one by one", one_by_one)


def maintenance(bench: Bench) -> Iterator[Line]:
    sweeps = ["alpha=1..10", "c=0.55..1 step 0.05", "lambda_b=0.00001..0.001 step 0.00001"]
    ours = bench.ours("examples/maintenance.pw", *(f"--sweep={sweep}" for sweep in sweeps))
    points = ours.points()
    known = {"alpha": 5, "c": 0.9, "lambda_b": 5e-4}
    (point,) = (p for p in points if all(math.isclose(p["params"][n], known[n]) for n in known))
    agree(values_of(point), {"cost": 227.13406164, "unreliability": 0.093800728307}, 2e-8)
    rate = f"{len(points) / ours.seconds:,.0f} points a second"
    yield Line(f"maintenance, {len(points):,} points", str(ours), ratio=rate)


def branching(bench: Bench) -> Iterator[Line]:
    ours = bench.ours("examples/branching.pw")
    agree(ours.values(), {"enters_second_up": 0.792039867, "uptime": 29.246957888}, 2e-8)
    yield Line("branching, start to exit", str(ours))


def exact_mean_wear() -> float:
    """Wear all but never reaches its limit, so its mean is a multiple of the integral of the mean
    jobs. That is their stationary mean times the time, plus the solution of Poisson's equation."""
    weights = [Fraction(5000, 5100) ** jobs for jobs in range(100)]
    chances = [weight / sum(weights) for weight in weights]
    mean = sum(jobs * chance for jobs, chance in enumerate(chances))
    excess, rise, lag = Fraction(0), Fraction(0), Fraction(0)
    for jobs, chance in enumerate(chances):
        lag += chance * rise
        excess += chance * (jobs - mean)
        rise -= excess / (chance * 5000)
    return float((mean * 10_000 - lag) / 10_000)


def stiff(bench: Bench) -> Iterator[Line]:
    ours, exact = bench.ours("benches/models/stiff.pw"), exact_mean_wear()
    agree(ours.values(), {"mean_wear": exact}, 1e-8)
    error = f"relative error {abs(ours.values()['mean_wear'] / exact - 1):.0e}"
    yield Line("stiff, 10,000 states, qt = 1e8", str(ours), "the closed form", error)


def factory(bench: Bench) -> Iterator[Line]:
    def with_shifts(shifts: int) -> Run:
        sizes = {"pieces": 50, "shifts": shifts, "machines": 4, "spares": 4}
        run = bench.ours("examples/factory.pw", *(f"--set={n}={v}" for n, v in sizes.items()))
        # A job breaks at a fifth of the rate at which it finishes.
        agree(run.values(), {"breakdowns": run.values()["products"] / 5}, 4e-8)
        return run

    ours = with_shifts(25)
    yield against("factory, 25 shifts", ours, "GreatSPN, scaled", bench.greatspn("factory"))
    yield scaled("factory, 250 shifts", with_shifts(250), ours)


def calendar(bench: Bench) -> Iterator[Line]:
    model = "tests/models/safety_loop.pw"
    ours = bench.ours(model, "--sweep=valve_rate=0.00000001..0.00001 step 0.00000001")
    points = ours.points()
    (point,) = (p for p in points if math.isclose(p["params"]["valve_rate"], 1.5e-6))
    expected = {"pfd_average": 6.0705401443e-5, "pfd_long_run": 6.1561707705e-5}
    agree(values_of(point), expected, 2e-8)
    rate = f"{len(points) / ours.seconds:,.0f} points a second"
    yield Line(f"safety loop, {len(points):,} points", str(ours), ratio=rate)
    few = ["--sweep=valve_rate=0.0000001..0.00001 step 0.0000001", "--only=pfd_average"]
    shorter = bench.ours(model, *few)
    yield Line("its average over 20 years, 100 points", str(shorter))
    yield scaled("the same over 200 years", bench.ours(model, *few, "--set=years=200"), shorter)


def fleet(bench: Bench) -> Iterator[Line]:
    ours = bench.ours("examples/fleet.pw")
    agree(ours.values(), {"shortage": 1.7112244684e-9, "first_truck_out": 0.0095526661244}, 2e-8)
    yield Line("fleet, 50 trucks", str(ours))
    sizes = ["--set=trucks=500", "--set=crews=30", "--set=needed=480"]
    ours = bench.ours("examples/fleet.pw", *sizes)
    counted = bench.ours("benches/models/fleet_counted.pw", *sizes)
    agree(ours.values(), counted.values(), 4e-8)
    yield against("fleet, 500 trucks", ours, "counted by hand", counted)


def missions(bench: Bench) -> Iterator[Line]:
    ours = bench.ours("examples/aircraft.pw")
    agree(ours.values(), {"loss": 1.2705784339e-6}, 2e-8)
    yield Line("aircraft, 24 systems", str(ours))
    larger = bench.ours("examples/aircraft.pw", "--set=systems=240")
    yield scaled("aircraft, 240 systems", larger, ours)
    model = "tests/models/mission_modules.pw"
    ours = bench.ours(model, "--only=unreliability")
    agree(ours.values(), {"unreliability": 1.696299467e-4}, 2e-8)
    yield Line("49 modules", str(ours))
    yield scaled("490 modules", bench.ours(model, "--only=unreliability", "--set=M=490"), ours)


def ring(bench: Bench) -> Iterator[Line]:
    ours = bench.ours("examples/ring_network.pw")
    agree(ours.values(), {"unreliability": 1.2287e-5, "unavailability": 5.6495e-9}, 0.01)
    results = ours.points()[0]["measures"].values()
    error = max(result["error"] / result["value"] for result in results)
    yield Line("ring network, 2^40 states", str(ours), ratio=f"within {error:.1%}")


def rare(bench: Bench) -> Iterator[Line]:
    simulate, trial = "--engine=simulate", 200_000
    for work, model, measure_name, exact, flags in [
        ("raid", "tests/models/renewal_raid.pw", "loss[87600]", 8.4742433427e-9, [simulate]),
        ("compressors", "benches/models/compressors.pw", "outage", 1.67033e-7, []),
    ]:
        only = f"--only={measure_name}"
        ours = bench.ours(model, only, *flags)
        agree(ours.values(), {measure_name: exact}, 0.02)
        plain = bench.ours(model, only, simulate, f"--replications={trial}")
        # The replications that give a probability to 1% with a confidence of 95%.
        needed = (1.96 / 0.01) ** 2 / exact
        seconds = plain.seconds * needed / trial
        beside, gain = f"plain Monte Carlo, scaled: {seconds:.1e} s", seconds / ours.seconds
        yield Line(f"{work}, to 1%", str(ours), beside, f"{gain:.0e} times as fast")
    ours = bench.ours("tests/models/phase_type_load_sharing.pw", "--only=blackout", simulate)
    agree(ours.values(), {"blackout": 1.271482662e-9}, 0.02)
    yield Line("load sharing, to 1%", str(ours))


def trees(bench: Bench) -> Iterator[Line]:
    if bench.trees and not shutil.which("scram"):
        raise BenchmarkError("SCRAM is not installed")
    for tree in bench.trees:
        with tempfile.NamedTemporaryFile("w", suffix=".pw") as model:
            model.write(fault_trees.model(tree))
            model.flush()
            ours = bench.ours(model.name)
        command = ["scram", "--bdd", "--probability", "true", "-l", "1", str(tree.resolve())]
        scram = min((measure(command) for _ in range(bench.repeats)), key=lambda run: run.seconds)
        (top,) = ElementTree.fromstring(scram.output).iter("sum-of-products")
        # SCRAM prints six digits.
        agree(ours.values(), {"top_event": float(top.attrib["probability"])}, 1e-5)
        yield against(f"fault tree {tree.stem}", ours, "SCRAM", scram)


TABLE: dict[str, Callable[[Bench], Iterator[Line]]] = {
    "kanban4": lambda bench: kanban(bench, 4),
    "kanban5": lambda bench: kanban(bench, 5),
    "reactor": reactor,
    "study": study,
    "maintenance": maintenance,
    "branching": branching,
    "stiff": stiff,
    "factory": factory,
    "calendar": calendar,
    "fleet": fleet,
    "missions": missions,
    "ring": ring,
    "rare": rare,
    "trees": trees,
}

# These check their own answers and print their own ratios.
PROGRAMS: dict[str, Callable[[Bench], list[str]]] = {
    "kernel": lambda _: ["cargo", "bench", "-q", "-p", "phasework-solver-core", "--bench=kernel"],
    "gprs": lambda _: ["cargo", "bench", "-q", "--bench=simulator"],
    "tasks": lambda bench: [sys.executable, "benches/task_rate.py", str(bench.program)],
}


def main() -> int:
    known = [*TABLE, *PROGRAMS]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(known)}; default: all")
    parser.add_argument("--program", type=Path, help="a built phasework; default: build one")
    parser.add_argument("--repeats", type=int, default=3, help="Phasework's time is the best of")
    parser.add_argument("--trees", type=Path, nargs="+", default=[], help="Open-PSA fault trees")
    arguments = parser.parse_args()
    if unknown := [row for row in arguments.rows if row not in known]:
        parser.error(f"there is no row {unknown[0]}; the rows are {', '.join(known)}")
    if arguments.program is None:
        subprocess.run(["cargo", "build", "--release", "--target-dir=target"], cwd=ROOT, check=True)
    (ROOT / "target").mkdir(exist_ok=True)
    program = (arguments.program or ROOT / "target/release/phasework").resolve()
    bench = Bench(program, max(arguments.repeats, 1), arguments.trees)
    rows, failed = arguments.rows or known, False

    if any(row in TABLE for row in rows):
        print("| work | Phasework | beside | ratio |\n|---|---|---|---|", flush=True)
    for row in (row for row in known if row in rows):
        try:
            if row in PROGRAMS:
                print(f"\n{measure(PROGRAMS[row](bench)).output}", end="", flush=True)
                continue
            for line in TABLE[row](bench):
                print(f"| {line.work} | {line.ours} | {line.beside} | {line.ratio} |", flush=True)
        except BenchmarkError as error:
            print(f"{row}: {error}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
