"""This module fits any network by a Gauss-Newton method that needs nothing of its structure.

It is the Levenberg-Marquardt method, with the Jacobian replaced by a sketch S (see `sketch.py`). A
sketch costs several evaluations of the loss, so each is used for several steps, as in the chord
method. The first steps use only the sketched residuals, and are cheap. If the labels are noisy,
further steps use the exact gradient J'r, which averages over all particles. A step is kept only if
it lowers the whole loss.
"""

from typing import NamedTuple

from torch import Tensor
from torch.nn.utils import parameters_to_vector

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.dbdp.regression.marquardt import assign
from meanfield_cli.solvers.dbdp.regression.misfit import Misfit, Residuals
from meanfield_cli.solvers.dbdp.regression.sketch import Sketch

# These are the first damping of a new and of a trained network, and the least damping. Each is
# relative to the trace of the Gauss-Newton matrix.
COLD_DAMPING, WARM_DAMPING, LEAST_DAMPING = 1e-1, 1e-6, 1e-8
# A sketch is tried with at most this many dampings, each ten times the last.
DAMPINGS = 4
# At one damping there are at most this many cheap steps. A new sketch then takes at most this many
# exact steps, and one that is used again takes one.
CHEAP_STEPS, EXACT_STEPS = 3, 2
# The cheap steps have converged if one multiplies the loss by a factor between these two. They can
# raise it a little, since they fit the noise of the sketch.
SMALL_GAIN, SMALL_RISE = 0.8, 1.2
# A first step that multiplies the loss by less than this gets a second, which often repairs it.
REPAIRABLE = 100
# If the cheap steps leave less than this share of the loss, the labels' noise is negligible.
NOISELESS = 0.03
# An exact step is shortened if the best length, for linear residuals, is below this share of it.
OVERSHOOT = 0.7
# A cold fit stops when `PATIENCE` sketches in a row have together gained less than `STALL` of the
# loss. Above the loss `POOR_FIT` it goes on, since a new network often has a plateau to cross.
PATIENCE, STALL, POOR_FIT = 4, 0.05, 0.01


class _Point(NamedTuple):
    """This is a flat vector of weights, with the residuals and the loss there."""

    position: Tensor
    residuals: Residuals
    loss: float


class GenericFit:
    """This fits networks on one batch of clouds, and keeps its latest `sketch` for the next fit.

    Each fit after the first must therefore start from the weights at which the one before ended.
    """

    def __init__(self, rng: Rng) -> None:
        self.rng, self.sketches = rng, 0
        self.sketch: Sketch | None = None

    def fit(self, misfit: Misfit, iterations: int, negligible: float) -> float:
        """Fit the misfit's network in place with at most that many sketches, and return the loss.

        The fit ends at a `negligible` loss. A warm fit also ends once its steps converge at the
        first damping, since the network is then as good as linear in its weights.
        """
        parameters = list(misfit.network.parameters())
        best = _at(misfit, parameters_to_vector(parameters))
        damping, losses = COLD_DAMPING if misfit.cold else WARM_DAMPING, [best.loss]
        for iteration in range(iterations):
            is_new = iteration > 0 or misfit.cold or self.sketch is None
            if is_new or self.sketch is None:
                assign(parameters, best.position)
                self.sketch = Sketch(misfit, self.rng.child("sketch", self.sketches))
                self.sketches += 1
            first_damping = damping
            for _ in range(DAMPINGS):
                best, converged = _cheap_steps(misfit, best, self.sketch, damping)
                if converged or best.loss < losses[-1]:
                    break
                damping *= 10
            if best.loss > NOISELESS * losses[-1]:
                count = EXACT_STEPS if is_new else 1
                best = _exact_steps(misfit, best, self.sketch, damping, count)
            losses.append(best.loss)
            if misfit.cold:
                earlier = losses[max(len(losses) - 1 - PATIENCE, 0)]
                done = (1 - STALL) * earlier < best.loss < POOR_FIT
            else:
                is_linear = converged and damping == first_damping
                done = is_linear or best.loss > SMALL_GAIN * losses[-2]
            if done or not best.loss > negligible or expired():
                break
            if damping == first_damping:
                damping = max(damping / 5, LEAST_DAMPING)
        assign(parameters, best.position)
        misfit.network.level = misfit.network.level - best.residuals.offset
        return best.loss


def _at(misfit: Misfit, position: Tensor) -> _Point:
    """Give the misfit's network those weights, and evaluate it there."""
    assign(list(misfit.network.parameters()), position)
    residuals = misfit.residuals()
    return _Point(position, residuals, float(misfit.loss(residuals)))


def _cheap_steps(
    misfit: Misfit, start: _Point, sketch: Sketch, damping: float
) -> tuple[_Point, bool]:
    """Step on the sketched residuals, and return the best point and whether the steps converged."""
    best = trial = start
    for number in range(CHEAP_STEPS):
        trial = _at(misfit, trial.position + sketch.step(trial.residuals, damping))
        if SMALL_GAIN * best.loss <= trial.loss <= SMALL_RISE * best.loss:
            return trial if trial.loss < best.loss else best, True
        if trial.loss < best.loss:
            best = trial
        elif number or not trial.loss < REPAIRABLE * start.loss:
            break
    return best, False


def _exact_steps(
    misfit: Misfit, best: _Point, sketch: Sketch, damping: float, count: int
) -> _Point:
    """Take up to `count` steps along the exact gradient, with the sketch as a preconditioner.

    J is taken at the weights of the sketch. At other weights, J'r would have components that S does
    not span, and the small damping would magnify them enormously.
    """
    for _ in range(count):
        assign(list(misfit.network.parameters()), sketch.position)
        sketch.correct(best.residuals, misfit.half_gradient(best.residuals))
        step = sketch.step(best.residuals, damping)
        trial = _at(misfit, best.position + step)
        cross = float(misfit.loss(best.residuals, trial.residuals))
        fall, curvature = best.loss - cross, best.loss - 2 * cross + trial.loss
        if 0 < fall < OVERSHOOT * curvature:
            trial = _at(misfit, best.position + fall / curvature * step)
        if not trial.loss < best.loss:
            break
        best = trial
    return best
