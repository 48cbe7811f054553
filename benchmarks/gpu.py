"""This script runs every kind of solve on a GPU and on one CPU thread, and compares the two.

    python benchmarks/gpu.py [JOB ...] [--device cuda] [--output FILE] [--seconds 440] [--tiny]

It runs from the source tree, and needs neither Hydra nor MLflow. For each job it appends a row to
the CSV file `--output`, with the values and the times, as soon as they are known. A job that fails
or runs out of time gets a row with the cause, and the other jobs continue.
"""

import argparse
import csv
import sys
from dataclasses import asdict, fields
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from meanfield_cli.cli.gpu.comparison import compared, show
from meanfield_cli.cli.gpu.jobs import JOBS, selected
from meanfield_cli.cli.gpu.measure import Measurement
from meanfield_cli.errors import MfsolveError

SIDES = ("cpu", "gpu")
MEASURED = [f"{side}_{field.name}" for side in SIDES for field in fields(Measurement)]


def main(arguments=None):
    """Run the comparison, and return the exit status, which is 1 if any job has a fault."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--output", type=Path, default=Path("outputs/gpu/benchmark.csv"))
    parser.add_argument("--seconds", type=float, default=440, help="the time limit")
    parser.add_argument("--tiny", action="store_true", help="only see that the jobs run")
    options = parser.parse_intermixed_args(arguments)
    jobs = [job.tiny() if options.tiny else job for job in selected(options.names or JOBS)]
    rows = compared(jobs, options.device, options.seconds)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    agree = True
    with options.output.open("a", newline="", buffering=1) as file:
        table = csv.writer(file)
        if not file.tell():
            table.writerow(["job", "dtype", *MEASURED, "speed_up", "fault", "details"])
        for row in rows:
            numbers = [value for side in (row.cpu, row.gpu) for value in asdict(side).values()]
            verdict = [row.cpu.seconds / row.gpu.seconds, row.fault, row.details]
            table.writerow([row.job.name, row.job.settings.dtype, *numbers, *verdict])
            show(row)
            agree &= not row.fault
    print(f"The rows were added to {options.output}")
    return int(not agree)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except MfsolveError as error:
        sys.exit(f"error: {error}")
