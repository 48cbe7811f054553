"""This script compares the solver's estimate of its memory with the measured peak.

    python benchmarks/memory.py [PATTERN]

It runs each command of `CASES` that matches PATTERN, and prints a table. It writes no file, but
results/memory.csv keeps a copy of the table. It fails if any peak is above its estimate.
"""

import json
import re
import sys
import tempfile
from pathlib import Path

from command import HERE, OWN_MODELS, timed

# Memory hardly depends on how long a run samples, so the runs are brief.
BRIEF = "threads=1 train.level_budget=1e6 max_work=20"
CASES = [
    "N=1000",
    "N=5000 N_T=8 train.clouds=600",
    "N=100 problem.d=5 N_T=6",
    "N=1000 N_T=4 net.knots=0 net.phi=[200] check.steps=4",
    "N=1e6 N_T=6 scheme=second_order",
    "problem=hjb N=20000 N_T=4",
    "problem=hjb N=10000 N_T=4 scheme=semi_lagrangian",
    "problem=basket problem.payoff=max_call N=100 N_T=6",
    "problem=basket problem.payoff=max_call N=5000 N_T=4",
    "problem=basket problem.payoff=binary_sum N=10000 N_T=6",
    "problem=basket problem.payoff=max_call N=500 problem.exercise_dates=3",
    "problem=obstacle accuracy=1e-3",
    "problem=cucker_smale N_T=4",
    "problem=aversion N=100 N_T=6",
    "problem=aversion N=1000 N_T=4 check.steps=4 check.particles=10000",
    "problem=many_averse N_T=6",
    "goal=nash N=1000 N_T=6",
]
# This program runs mfsolve, and saves each estimate over the one before. So the file ends with the
# estimate of the last round.
ESTIMATE = """
import json, sys
from meanfield_cli.cli.main import main
from meanfield_cli.solvers.backward.solver import NetworkSolver
estimate = NetworkSolver.memory_needed
def recorded(*arguments):
    json.dump(needed := estimate(*arguments), open("estimate.json", "w"))
    return needed
NetworkSolver.memory_needed = recorded
sys.exit(main(sys.argv[1:]))
"""

if __name__ == "__main__":
    print("| overrides | peak GB | estimate GB |\n| --- | --- | --- |")
    bounded = True
    for words in (case for case in CASES if re.search("".join(sys.argv[1:]), case)):
        with tempfile.TemporaryDirectory() as scratch:
            arguments = ["-c", ESTIMATE, *OWN_MODELS, *BRIEF.split(), *words.split()]
            peak = timed(arguments, scratch, HERE.parent)["GB"]
            estimate = json.loads((Path(scratch) / "estimate.json").read_text()) / 1e9
        print(f"| {words} | {peak:.2f} | {estimate:.2f} |", flush=True)
        bounded &= peak <= estimate
    sys.exit(0 if bounded else "a peak is above its estimate")
