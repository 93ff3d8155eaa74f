"""The examples of spatial-model-editor, read from its SBML files and run beside it."""

import argparse
import functools
import json
import sys
import tempfile
import warnings
from pathlib import Path
from time import process_time

from compare import environment_with
from networks import PEER, output_of

from stopwatch import taking_turns

#: For each example, the end of its run and our number of cubes. These four run by default.
TIMED = {
    "liver-simplified": (2, 48),
    "gray-scott": (200, 64),
    "very-simple-model-3d": (10, 32),
    "single-compartment-diffusion-3d": (20, 32),
}
EXAMPLES = TIMED | {
    "very-simple-model": (10, 64),
    "liver-cells": (10, 128),
    "circadian-clock": (10, 32),
    "gray-scott-3d": (10, 32),
    "FitzhughNagumo3D": (1, 32),
    "CalciumWavePropagation3D": (1, 32),
}

#: Its default simulator, on the pixels of the file. It also writes that file.
PEER_SCRIPT = """
import json, sys, time
import numpy as np, sme
name, until, path = sys.argv[1], float(sys.argv[2]), sys.argv[3]
model = sme.open_example_model(name)
model.export_sbml_file(path)
start = time.process_time()
last = model.simulate(until, until, simulator_type=sme.SimulatorType.Pixel, n_threads=1)[-1]
seconds = time.process_time() - start
means = {
    s.name: last.species_concentration[s.name][np.array(c.geometry_mask)].mean()
    for c in model.compartments
    for s in c.species
    if s.name in last.species_concentration
}
print(json.dumps({"seconds": seconds, "means": means}))
"""


def ours(path: str, until: float, n: int) -> dict:
    """From the loaded model to the end, once a coarse grid has loaded the kernels."""
    import libsbml

    import dolfinx_unfitted as unfitted

    model = unfitted.read_sbml(path)
    with warnings.catch_warnings(action="ignore"):
        list(model.problem(n=16).run(until / 1000))
    start = process_time()
    problem = model.problem(n=n)
    list(problem.run(until))
    seconds = process_time() - start
    document = libsbml.readSBMLFromFile(path)
    species = document.getModel().getListOfSpecies()
    means = {own.getName() or own.getId(): problem.mean(own.getId()) for own in species}
    return {"seconds": seconds, "steps": problem.steps, "means": means}


def side_by_side(name: str, repeats: int) -> None:
    """Print the times of one example, and each species' mean."""
    until, n = EXAMPLES[name]
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "model.xml")
        command = [environment_with(PEER), "-c", PEER_SCRIPT, name, str(until), path]
        peer = functools.partial(output_of, command, PYTHONPATH="", LD_LIBRARY_PATH="")
        worker = [sys.executable, __file__, "--worker", json.dumps([path, until, n])]
        theirs, own = taking_turns(peer, functools.partial(output_of, worker), rounds=repeats)
    print(
        f"{name} to t = {until} at n = {n}: {own['seconds']:.2f} s in {own['steps']} steps, "
        f"against {theirs['seconds']:.2f} s: {theirs['seconds'] / own['seconds']:.2g} times as fast"
    )
    for species, mean in theirs["means"].items():
        found = own["means"][species]
        difference = f"{found / mean - 1:+.2%}" if mean else ""
        print(f"  {species:24}{found:12.5g}{mean:12.5g}{difference:>10}", flush=True)


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    cli.add_argument("--only", choices=EXAMPLES, nargs="+", default=list(TIMED))
    cli.add_argument("--worker", type=json.loads, help=argparse.SUPPRESS)
    args = cli.parse_args()
    if args.worker:
        print(json.dumps(ours(*args.worker)))
    else:
        for example in args.only:
            side_by_side(example, args.repeats)
