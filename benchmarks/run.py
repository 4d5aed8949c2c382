"""Time jaxdd and its NGSolve peers in turn, each in a process of its own, on an otherwise idle machine.

python benchmarks/run.py                   # everything
python benchmarks/run.py cavity jit        # some of it
"""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
CAVITY = ("1e4", "1e-2", "2", "0.3", "1")  # Ra, Da, Le, N, Pr

PSEUDOSTRESS, DARCY = "ngsolve_peer.py", "darcy_peer.py"

# name: the work, the peer's script and arguments, and the answer that both must agree on
RACES = {
    "cavity": ("cavity, 32 × 32, order 1", (PSEUDOSTRESS, "cavity", 32, 1, *CAVITY, 0.6), "nusselt"),
    "cube": (
        "cube, n = 6, order 1",
        (PSEUDOSTRESS, "cavity", 6, 1, 1e4, "inf", 1, 0, 0.71, 0.5, 3),
        "nusselt",
    ),
    "example1": ("Example 1, n = 250, order 0", (PSEUDOSTRESS, "example1", 250, 0), "velocity"),
    "example3": ("Example 3, 32 × 32, order 1, 25 steps", (PSEUDOSTRESS, "example3", 32, 1), "nusselt"),
    "sweep": ("64 warm-started cavities, 16 × 16, order 1", (PSEUDOSTRESS, "sweep", 16, 1, 64), "nusselt"),
    "darcy": ("Darcy cavity, Ra* = 1000, 64 × 64", (DARCY, "cavity", 64, 1, 1000, 0.8), "nusselt"),
    "henry": ("Henry's problem, 64 × 32", (DARCY, "henry", 32, 1), "salt"),
    "elder": ("half of Elder's box, 64 × 32, 10 steps", (DARCY, "elder", 32, 1, 60, 0.01, 10), "solute"),
}

# Nu and Sh of the cavity, from Taylor-Hood elements of degree 5 on 16 × 16.
REFERENCE = {"nusselt": 1.8427655, "sherwood": 2.7628546}
# For each curve of error against time, the order or degree, and the cells along a side.
OUR_CURVES = [
    ("pseudostress", 1, (8, 14, 20)),
    ("pseudostress", 3, (3, 5, 7)),
    ("conservative", 4, (2, 3, 5)),
]
TAYLOR_HOOD_CURVES = [(2, (8, 16, 24)), (5, (3, 4, 5))]


def run(script, *arguments, **environment):
    """The script's JSON output, its peak memory in GB, and the seconds of its whole process."""
    # NGSolve looks for MKL there.
    libraries = os.pathsep.join([str(Path(sys.prefix) / "lib"), os.environ.get("LD_LIBRARY_PATH", "")])
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, str(HERE / script), *map(str, arguments)]
    environment = inherited | {"JAXDD_CACHE": "off", "LD_LIBRARY_PATH": libraries} | environment
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        output = process.stdout.read()
        _, code, usage = os.wait4(process.pid, 0)
    if code:
        sys.exit(f"{' '.join(command)} failed. The peers need NGSolve: pip install '.[benchmarks]'")
    return json.loads(output.splitlines()[-1]) | {
        "memory": usage.ru_maxrss * 1024 / 1e9,
        "process": time.perf_counter() - start,
    }


def ours(case, environment=None, /, **options):
    options = {"repeats": settings.repeats, "linear": settings.linear} | options
    return run("cases.py", case, json.dumps(options), **environment or {})


def median_run(call, most_seconds=60):
    """Repeat a run, unless it is long, and keep the one of median time."""
    results = [call()]
    while len(results) < settings.repeats and len(results) * results[0]["seconds"] < most_seconds:
        results.append(call())
    middle = statistics.median_low(result["seconds"] for result in results)
    return next(result for result in results if result["seconds"] == middle)


def compared(peer, own):
    return f"NGSolve {peer:.2f} s, jaxdd {own:.2f} s, ratio {peer / own:.1f}"


def race(name):
    work, arguments, answer = RACES[name]
    peer, own = median_run(lambda: run(*arguments)), ours(name)
    difference = abs(own[answer] / peer[answer] - 1)
    print(
        f"{work}: the answers differ by {difference:.0e}\n"
        f"  warm: {compared(peer['seconds'], own['seconds'])}\n"
        f"  cold: {compared(peer['process'], own['first'])}\n"
        f"  peak memory: NGSolve {peer['memory']:.2f} GB, jaxdd {own['memory']:.2f} GB"
    )
    if difference > 1e-2:
        sys.exit("The two sides did not solve the same problem.")


def novelty():
    added = ours("novelty")
    print(f"a new mesh size adds {added['mesh']:.2f} s, a new function of x {added['function']:.2f} s")


def transformed(case, **options):
    return run("transformed.py", case, json.dumps(options))


def first_calls(ways, **options):
    """Medians, over the plain first call of the same round. Each has a process of its own."""
    rounds = [
        [transformed("first", how=how, **options) for how in ("", *ways)] for _ in range(settings.repeats)
    ]
    print(f"the plain first call: {statistics.median(each[0]['seconds'] for each in rounds):.1f} s")
    for place, how in enumerate(ways, 1):
        first, other = (
            statistics.median(each[place][key] / each[0]["seconds"] for each in rounds)
            for key in ("seconds", "other")
        )
        print(f"  {how}: {first:.2f} times as long, and {other:.2f} on another size of mesh")


def jit():
    first_calls(("jit", "jit vmap", "grad", "jit grad"))
    ways = "jit", "grad", "jit grad"
    ratios = transformed("warm", ways=ways)
    print(
        f"a warm plain call: {ratios['seconds']:.2f} s",
        *(f"{way}: {ratios[way]:.2f}" for way in ways),
        sep="; ",
    )


def adjoint():
    for options in ({"steps": 100, "dt": 0.002}, {"steps": 10, "dt": 0.02, "tolerance": 1e-3}):
        print(f"a simulation on 200 cells, with {options}")
        first_calls(("grad", "jit grad"), n=10, **options)


def tiny():
    print(f"a sweep of 1,000 solves on 200 cells: {transformed('sweep')['seconds']:.1f} s")
    for name, result in {
        "1,000 in batches of jit(vmap)": transformed("sweep", batched=True),
        "200 steps of Adam on a neural law": transformed("adam"),
    }.items():
        print(f"{name}: {result['seconds']:.1f} s, and {result['each']:.3f} s for each at the end")


def cache():
    """Whole processes, from the interpreter's start to its end."""
    for name in ("cavity", "darcy"):
        with tempfile.TemporaryDirectory() as folder:
            own = functools.partial(ours, name, {"JAXDD_CACHE": folder}, repeats=0)
            own()
            pairs = [(own()["process"], run(*RACES[name][1])["process"]) for _ in range(3 * settings.repeats)]
        seconds, ratio = statistics.median(a for a, _ in pairs), statistics.median(a / b for a, b in pairs)
        print(f"{RACES[name][0]}, with cached kernels: {seconds:.2f} s, {ratio:.2f} times NGSolve's time")


def solvers():
    for linear in ("pardiso", "superlu", "device"):
        print(f'cavity with linear="{linear}": {ours("cavity", linear=linear)["seconds"]:.2f} s')


def without_mkl():
    for case in ("cavity", "cube", "darcy"):
        ratio = ours("without_mkl", case=case)["seconds"] / ours(case)["seconds"]
        print(f"{RACES[case][0]}: RSLAB takes {ratio:.1f} times as long as PARDISO")


def tracers():
    for chain, name in ((False, "independent tracers"), (True, "a chain of decays")):
        runs = {count: ours("tracers", count=count, chain=chain) for count in (0, 2, 4, 8, 16)}
        print(
            name,
            *(f"{n}: {run['seconds']:.2f} s, cold {run['first']:.1f} s" for n, run in runs.items()),
            sep="; ",
        )


def steps():
    for flow in ("pseudostress", "darcy"):
        result = ours("steps", flow=flow)
        print(
            f"100 steps on 200 cells, {flow}: {result['python']:.2f} s in Python, "
            f"{result['compiled']:.2f} s after {result['compile']:.1f} s of compilation"
        )


def accuracy():
    import matplotlib.pyplot as plt

    curves = {
        f"NGSolve, Taylor-Hood of degree {degree}": [
            median_run(functools.partial(run, "taylor_hood_peer.py", n, degree, *CAVITY, 0.6)) for n in sizes
        ]
        for degree, sizes in TAYLOR_HOOD_CURVES
    }
    for flow, order, sizes in OUR_CURVES:
        meshes = [(n, order, 0.65, flow) for n in sizes]
        curves[f"jaxdd, {flow} of order {order}"] = ours("accuracy", meshes=meshes)["runs"]
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, results in curves.items():
        errors = [max(abs(result[key] / value - 1) for key, value in REFERENCE.items()) for result in results]
        times = [result["seconds"] for result in results]
        print(
            name,
            *(f"{error:.1e} in {seconds:.3f} s" for error, seconds in zip(errors, times, strict=True)),
            sep="; ",
        )
        ax.loglog(times, errors, "o--" if name.startswith("NGSolve") else "o-", label=name)
    ax.set(xlabel="seconds, warm", ylabel="relative error of Nu and Sh")
    ax.set_xticks([0.05, 0.1, 0.2, 0.5, 1], ["0.05", "0.1", "0.2", "0.5", "1"])
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    figure.savefig("error-against-time.png", dpi=110)


OTHERS = {
    study.__name__: study
    for study in (novelty, jit, adjoint, tiny, cache, solvers, without_mkl, tracers, steps, accuracy)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join([*RACES, *OTHERS]))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--linear", default="auto")
    settings = parser.parse_args()
    if unknown := set(settings.names) - {*RACES, *OTHERS}:
        parser.error(f"unknown benchmarks {sorted(unknown)}; choose from {[*RACES, *OTHERS]}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in settings.names or [*RACES, *OTHERS]:
        race(name) if name in RACES else OTHERS[name]()
