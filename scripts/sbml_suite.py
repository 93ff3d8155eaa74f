"""Runs semantic cases of the SBML Test Suite through TimeProblem, and counts the outcomes.

The suite is at github.com/sbmlteam/sbml-test-suite. The exit status is 1 if a case is wrong, or
fails in any way but a refusal by name.
"""

import argparse
import collections
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_unfitted as unfitted

#: The suite allows a relative error of 1e-4 in each value, however small that has become.
RTOL = 1e-6


def disc(x: np.ndarray) -> np.ndarray:
    """All compartments share this region, so the file's own sizes do not matter."""
    return np.hypot(x[0], x[1]) - 1


def settings_of(folder: Path) -> dict[str, str]:
    """The lines of a case's settings."""
    lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
    pairs = (line.partition(":") for line in lines)
    return {key.strip(): value.strip() for key, _, value in pairs}


def names(listed: str) -> list[str]:
    """The ids in a line of the settings."""
    return listed.replace(",", " ").split()


def largest_error(path: Path, gamma: unfitted.LevelSet) -> float:
    """Of one model, as a multiple of its case's tolerance."""
    settings = settings_of(path.parent)
    table = np.loadtxt(next(path.parent.glob("*-results.csv")), delimiter=",", skiprows=1, ndmin=2)
    times, expected = table[:, 0], table[:, 1:]

    model = unfitted.read_sbml(path)
    species = model.species
    problem = model.problem(gamma, dict.fromkeys(species.values(), "inside"))
    variables = names(settings["variables"])
    amounts = set(names(settings["amount"])) & species.keys()
    sizes = [problem.mean(species[name]) if name in amounts else 1.0 for name in variables]
    results = problem.run(times[-1], at=times, rtol=RTOL, progress=False)
    found = np.array([[problem.mean(name) for name in variables] for _ in results]) * sizes

    allowed = float(settings["absolute"]) + float(settings["relative"]) * abs(expected)
    is_same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    with np.errstate(all="ignore"):
        errors = np.where(is_same, 0.0, abs(found - expected) / allowed)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def outcome(path: Path, gamma: unfitted.LevelSet) -> tuple[str, str]:
    """A word, and the details."""
    try:
        with warnings.catch_warnings(action="ignore"):
            error = largest_error(path, gamma)
    except NotImplementedError as refusal:
        return "refused", str(refusal)
    except Exception as failure:
        return "failed", f"{type(failure).__name__}: {failure}"
    return "passed" if error <= 1 else "wrong", f"{error:.2g} of the tolerance"


def main() -> None:
    """Under mpirun, the ranks share the cases out."""
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("folders", type=Path, nargs="+", help="searched for cases at any depth")
    cli.add_argument("--level", help="such as l2v4; by default each case's highest")
    args = cli.parse_args()
    pattern = f"*-sbml-{args.level or '*'}.xml"
    paths = sorted(path for folder in args.folders for path in folder.rglob(pattern))
    cases = list({path.parent: path for path in paths}.values())
    if not cases:
        sys.exit(f"there is no file {pattern} in these folders")

    grid = unfitted.Grid([(-1.6, -1.6), (1.6, 1.6)], 6)
    gamma = unfitted.LevelSet(
        unfitted.create_band_mesh(MPI.COMM_SELF, grid, disc, inside=True), disc
    )
    world = MPI.COMM_WORLD
    counts: collections.Counter[str] = collections.Counter()
    for path in cases[world.rank :: world.size]:
        start = time.process_time()
        word, details = outcome(path, gamma)
        counts[word] += 1
        print(f"{path.name} {word} in {time.process_time() - start:.1f} s: {details}", flush=True)
    counts = world.allreduce(counts)
    if world.rank == 0:
        print(", ".join(f"{count} {word}" for word, count in counts.most_common()))
    sys.exit(bool(counts["wrong"] or counts["failed"]))


if __name__ == "__main__":
    main()
