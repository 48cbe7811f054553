"""Every kind of solve on a GPU, at tiny sizes."""

from functools import partial
from unittest import mock

import pytest
import torch
from gpu_machine import DEVICE, machine

from meanfield_cli import solve
from meanfield_cli.cli.gpu.comparison import SAME_NETWORKS
from meanfield_cli.cli.gpu.jobs import KINDS, selected
from meanfield_cli.cli.gpu.measure import reloaded_mismatch
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import ignore
from meanfield_cli.io.checkpoints import FileCheckpoints
from meanfield_cli.solvers.dbdp import fused

pytestmark = pytest.mark.gpu
# From the same random numbers, the devices differ only by rounding, which a fit magnifies.
SAME_VALUE = {"float64": 1e-3, "float32": 3e-2}


def with_the_cpus_draws():
    """Draw on the CPU for every device, since a tiny solve is mostly sampling noise."""

    def on_the_cpu(draw):
        def uploaded(rng, *shape, **options):
            if "twin" not in vars(rng):
                rng.twin = Rng(rng.name, "cpu", rng.dtype)
            return draw(rng.twin, *shape, **options).to(rng.device)

        return uploaded

    names = ("normal", "uniform", "integers", "permutation")
    return mock.patch.multiple(Rng, **{name: on_the_cpu(getattr(Rng, name)) for name in names})


def with_the_cpus_eigenvectors():
    """Take eigenvectors from the CPU, since their signs are arbitrary and a tiny fit feels them."""

    def on_the_cpu(matrix, eigh=torch.linalg.eigh):
        found = eigh(matrix.cpu())
        return type(found)([part.to(matrix.device) for part in found])

    return mock.patch.object(torch.linalg, "eigh", on_the_cpu)


@pytest.mark.slow
@pytest.mark.parametrize("job", selected(KINDS), ids=lambda job: f"{job.name}-{job.settings.dtype}")
def test_a_resumed_solve_gives_the_cpus_value_and_loads_on_either_device(job, tmp_path):
    job, dtype = job.tiny(), job.settings.dtype
    run = partial(solve, job.problem, job.settings, listener=ignore)
    checkpoints = mock.Mock(wraps=FileCheckpoints(tmp_path))
    expected = run(device="cpu", checkpoints=checkpoints).report.value
    # Leave only the first checkpoint, as if the solve had been stopped after it.
    first, *later = (call.args for call in checkpoints.save.call_args_list)
    for path in tmp_path.iterdir():
        path.unlink()
    checkpoints.save(*first)
    checkpoints.reset_mock()
    # Draws that come from the CPU cannot be replayed. test_replay.py covers that part.
    plain = mock.patch.object(fused, "replayable", lambda work, rng: work)
    with machine(), with_the_cpus_draws(), with_the_cpus_eigenvectors(), plain:
        solution = run(device=DEVICE, checkpoints=checkpoints)
        mismatches = [reloaded_mismatch(solution, device) for device in ("cpu", DEVICE)]
    assert torch.device(solution.report.device).type == torch.device(DEVICE).type
    assert checkpoints.save.call_count == len(later) > 0
    assert solution.report.value == pytest.approx(expected, rel=SAME_VALUE[dtype])
    assert all(mismatch <= SAME_NETWORKS[dtype] for mismatch in mismatches), mismatches
