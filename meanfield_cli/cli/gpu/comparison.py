"""This module runs the same jobs on the CPU and on a GPU, and judges whether the results agree."""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import psutil
import torch

from meanfield_cli.cli.gpu.jobs import GpuJob
from meanfield_cli.cli.gpu.measure import Measurement, measure
from meanfield_cli.cli.gpu.workers import CallFailed, Workers
from meanfield_cli.cli.process import usable_cores
from meanfield_cli.core.devices import resolve_device
from meanfield_cli.io.display.terminal import console, duration
from meanfield_cli.settings import Settings

# The same weights may give results on two devices that differ by this relative amount, because sums
# are taken in another order.
SAME_NETWORKS = {"float64": 1e-8, "float32": 1e-2}
# One job on the GPU may take at most this share of the whole time limit, in case it hangs.
LONGEST_SHARE = 0.25
# Each CPU worker is assumed to need this much memory, which limits their number.
BYTES_PER_WORKER = 3e9


@dataclass(frozen=True)
class Row:
    """A row holds the measurements of one job on both devices.

    `fault` says why they disagree or failed, and is empty if they agree. `details` holds any
    tracebacks.
    """

    job: GpuJob
    cpu: Measurement
    gpu: Measurement
    fault: str
    details: str


def compared(jobs: Sequence[GpuJob], device: str, seconds: float = math.inf) -> Iterator[Row]:
    """Yield a row for each job in turn, and end within about `seconds`.

    The GPU runs one job at a time, while other cores run the same jobs on the CPU.
    """
    deadline = time.monotonic() + seconds
    device = str(resolve_device(Settings(device=device).device, torch.float64))
    # Jobs on the two hardware threads of one core would slow each other, and spoil the timings.
    count = min(usable_cores() // 2 - 1, int(psutil.virtual_memory().available / BYTES_PER_WORKER))
    with (
        Workers(max(count, 1), deadline) as cpus,
        Workers(1, deadline, LONGEST_SHARE * seconds) as gpu,
    ):
        calls = [
            (job, cpus.submit(measure, job, "cpu"), gpu.submit(measure, job, device))
            for job in jobs
        ]
        for job, on_cpu, on_gpu in calls:
            yield _row(job, {"CPU": on_cpu, "GPU": on_gpu})


def _row(job: GpuJob, calls: dict[str, Future[Measurement]]) -> Row:
    """Wait for the job's measurements on the CPU and the GPU, and compare them."""
    found, failures = [], {}
    for side, call in calls.items():
        try:
            found.append(call.result())
        except CallFailed as error:
            found.append(Measurement(status="failed"))
            failures[side] = str(error)
    cpu, gpu = found
    fault = "; ".join(f"on the {side}, {text.splitlines()[-1]}" for side, text in failures.items())
    return Row(job, cpu, gpu, fault or disagreement(job, cpu, gpu), "\n".join(failures.values()))


def disagreement(job: GpuJob, cpu: Measurement, gpu: Measurement) -> str:
    """Describe how two measurements of a job disagree, or return an empty string if they agree.

    The devices draw different random numbers, so the values can agree only within their errors.
    """
    if job.only_timed:
        return ""
    allowed = cpu.value_error + gpu.value_error
    if not math.isfinite(allowed):
        return "a value has no error bound, so the two cannot be compared"
    if not abs(cpu.value - gpu.value) <= allowed:
        return "the values differ by more than their errors"
    if not gpu.mismatch <= SAME_NETWORKS[job.settings.dtype]:
        return f"the GPU's run differs by {gpu.mismatch:.1e} when it is loaded on the CPU"
    return ""


def show(row: Row) -> None:
    """Print the verdict on a job, and its value and time on each device."""
    verdict = "timed on a few iterations" if row.job.only_timed else "they agree"
    verdict = f"FAILED: {row.fault}" if row.fault else verdict
    console().print(f"{row.job.name}, {row.job.settings.dtype}: {verdict}")
    for side in (row.cpu, row.gpu):
        if side.status == "estimated":
            console().print(f"  about {duration(side.seconds)} on {side.hardware}")
        elif side.status != "failed":
            console().print(
                f"  {side.value:.6g} +- {side.value_error:.1e}, {side.status}, "
                f"{side.seconds:.1f} s on {side.hardware}"
            )
