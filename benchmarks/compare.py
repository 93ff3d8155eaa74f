"""dolfinx_unfitted and ngsxfem side by side: a table of ratios, and error against time."""

import argparse
import functools
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

from stopwatch import taking_turns

HERE = Path(__file__).parent
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "BLIS_NUM_THREADS", "NGS_NUM_THREADS")

#: The title, the case, n, the options of both, the peer's mesh and the ratio to reach.
ROWS = [
    ("Torus SIF, n = 128", "stationary", 128, {}, "adaptive", 5),
    ("Torus SIF, n = 128", "stationary", 128, {}, "shell", 3),
    ("Torus NBM, n = 128", "stationary", 128, {"method": "nbm"}, "adaptive", 4),
    ("Torus NBM, n = 128", "stationary", 128, {"method": "nbm"}, "shell", 3),
    ("Torus degree 2, n = 66", "stationary", 66, {"degree": 2}, "shell", 3),
    ("Moving sphere step, n = 64", "moving", 64, {}, "box", 2),
    ("Moving sphere step, n = 64", "moving", 64, {}, "shell", None),
]
CURVES = {1: (32, 64, 128, 256), 2: (16, 32, 64, 96), 3: (16, 24, 32, 48)}


def peer_python() -> Path:
    """The Python of ngsxfem's own environment, which is made on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    folder = cache / "dolfinx_unfitted" / f"ngsxfem-{platform.python_version()}"
    python = folder / "bin" / "python"
    if not (folder / "complete").exists():
        print(f"Installing ngsxfem into {folder}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        install = [python, "-m", "pip", "install", "--quiet", "xfem", "numpy"]
        subprocess.run(install, check=True, env=environment(False))
        (folder / "complete").touch()
    return python


def environment(ours: bool) -> dict[str, str]:
    """One thread, and for the peer none of our paths."""
    variables = os.environ | dict.fromkeys(THREADS, "1")
    return variables if ours else variables | {"PYTHONPATH": "", "LD_LIBRARY_PATH": ""}


def measure(case: str, n: int, options: dict, mesh: str | None = None) -> dict:
    """Run a case in a new process: the peer's on the given mesh, or else ours."""
    command = [peer_python(), HERE / "peer.py"] if mesh else [sys.executable, HERE / "ours.py"]
    options = options | ({"mesh": mesh} if mesh else {})
    command += [case, str(n), "--options", json.dumps(options)]
    output = subprocess.check_output(command, env=environment(not mesh), text=True)
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


def side_by_side(case: str, n: int, options: dict, mesh: str, repeats: int) -> list[dict]:
    """Our run of median time, and the peer's."""
    tasks = (functools.partial(measure, case, n, options, side) for side in (None, mesh))
    return taking_turns(*tasks, rounds=repeats)


def describe(name: str, run: dict) -> str:
    """One library's line of a row."""
    phases = ", ".join(f"{phase} {seconds:.2f}" for phase, seconds in run["phases"].items())
    return (
        f"  {name:17}{run['seconds']:6.2f} s {run['megabytes']:5.0f} MB  "
        f"error {run['error']:.4e}  ({phases})"
    )


def table(repeats: int) -> None:
    """Print each row. A ratio counts only if our error is the peer's, to 1%, or smaller."""
    for title, case, n, options, mesh, target in ROWS:
        ours, peer = side_by_side(case, n, options, mesh, repeats)
        ratio, verdict = peer["seconds"] / ours["seconds"], ""
        if target:
            met = ratio >= target and ours["error"] <= 1.01 * peer["error"]
            verdict = f" (target {target}: {'met' if met else 'MISSED'})"
        print(f"{title}, against the {mesh} mesh: {ratio:.1f} times as fast{verdict}")
        print(describe("dolfinx_unfitted", ours), describe("ngsxfem", peer), sep="\n", flush=True)


def error_against_time(path: Path, repeats: int) -> None:
    """Plot the torus problem for each degree, with the peer on its faster mesh."""
    figure = Figure((6.8, 4.8), layout="constrained")
    axes = figure.subplots()
    for degree, sizes in CURVES.items():
        pairs = [side_by_side("stationary", n, {"degree": degree}, "shell", repeats) for n in sizes]
        for name, runs, style in zip(("dolfinx_unfitted", "ngsxfem"), zip(*pairs), ("o-", "s--")):
            points = ([run[key] for run in runs] for key in ("seconds", "error"))
            axes.loglog(*points, style, color=f"C{degree - 1}", label=f"{name}, degree {degree}")
    axes.set(xlabel="seconds on one core", ylabel="L² error on the torus")
    axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"wrote {path}")


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    cli.add_argument("--plot", type=Path, default=Path("output/error_against_time.png"))
    cli.add_argument("--table-only", action="store_true", help="skip the plot")
    args = cli.parse_args()
    table(args.repeats)
    if not args.table_only:
        error_against_time(args.plot, args.repeats)
