"""Test the controller that chooses each round's size, on made-up reports with no solve."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meanfield_cli import Report, Settings
from meanfield_cli.numerics.controller import Controller, FinishedRound, Size
from meanfield_cli.numerics.refinement import Stop
from meanfield_cli.numerics.report import ErrorParts
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.diagnostics import diagnostics

FREE, TYPED = (Controller(1e-3, free, max_work=1e6) for free in (True, False))


def done(steps=8, detail=1, value=1.0, time=0.0, fit=0.0, noise=0.0, **others):
    parts = ErrorParts(time, fit, noise)
    report = Report(value, value_error=parts.total, error_parts=parts, **others)
    return FinishedRound(Size(steps, detail), 100.0, report)


@pytest.mark.parametrize(
    ("errors", "wanted"),
    [
        ({"time": 5e-4, "fit": 4e-4}, Stop.DONE),
        ({"time": 1e-2}, Size(16, 1)),
        ({"fit": 1e-2}, Size(8, 2)),
        ({"time": 1e-2, "fit": 1e-2}, Size(16, 2)),
        ({"noise": 1e-2}, Size(16, 1)),
        ({"law_movement": 5.0}, Size(16, 1)),
    ],
)
def test_what_limits_the_error_is_refined(errors, wanted):
    assert FREE.next([done(**errors)], spent=0) == wanted


def test_with_typed_steps_the_fit_is_refined_only_where_that_can_help():
    assert TYPED.next([done(time=1e-2, fit=5e-4)], 0) is Stop.DONE
    assert TYPED.next([done(time=5e-4, fit=1e-2)], 0) == Size(8, 2)


def test_a_much_worse_round_neither_answers_nor_decides_what_to_refine():
    rounds = [done(fit=0.01), done(detail=2, value=50.0, time=5.0)]
    assert FREE.best(rounds) == (0, rounds[0].report) and not FREE.trusts_latest(rounds)
    assert FREE.next(rounds, 0) == Size(8, 3)
    assert FREE.next([*rounds, done(detail=3, value=-9.0, time=7.0)], 0) is Stop.STALLED


def test_a_sound_round_that_disagrees_widens_the_bound_of_the_best():
    n, report = FREE.best([done(fit=0.01), done(detail=2, value=1.1, fit=0.02)])
    assert (n, report.value) == (0, 1.0) and report.value_error == pytest.approx(0.1)


def test_a_game_answers_with_its_best_settled_round():
    rounds = [done(fit=1e-3, law_movement=5.0), done(fit=2e-3), done(fit=4e-3)]
    assert FREE.best(rounds)[0] == 1


def test_a_failed_round_is_tried_again_on_shorter_steps():
    failed = [FinishedRound(Size(8, 1), 100.0)]
    assert (FREE.next(failed, 0), TYPED.next(failed, 0)) == (Size(16, 1), Stop.DONE)


def test_all_work_so_far_counts_against_the_cap():
    rounds = [done(time=1e-2)]
    assert FREE.next(rounds, spent=1e6 - 700) == Size(16, 1)
    assert FREE.next(rounds, spent=1e6 - 500) is Stop.WORK


def test_without_accuracy_the_fit_is_refined_while_that_pays():
    controller, first = Controller(None, False, 1e6), done(fit=0.1)
    assert controller.next([first], 0) == Size(8, 2)
    assert controller.next([first, done(detail=2, fit=0.09)], 0) is Stop.DONE


ERRORS = st.floats(0, 10) | st.just(math.inf)


@given(st.lists(st.tuples(st.floats(-5, 5), ERRORS, ERRORS), min_size=1, max_size=5))
def test_the_answer_has_the_least_error_and_no_round_is_coarser_than_the_last(history):
    rounds = [done(value=value, time=time, fit=fit) for value, time, fit in history]
    n, report = FREE.best(rounds)
    assert rounds[n].report.value_error == min(each.report.value_error for each in rounds)
    assert report.value_error >= rounds[n].report.value_error
    wanted = FREE.next(rounds, 0)
    assert isinstance(wanted, Stop) or (wanted.steps >= 8 and wanted.detail >= 1)


@given(st.floats(-2, 2), ERRORS, ERRORS, st.floats(0, 1))
def test_a_larger_error_never_turns_suspect_into_ok(value, error, more, floor):
    def is_suspect(error):
        report = done(value=value, fit=error, zero_scale=floor).report
        return bool(diagnostics(report, Settings(), Stop.DONE))

    assert is_suspect(error + more) or not is_suspect(error)


@pytest.mark.parametrize(
    ("parts", "size"),
    [
        ((1e-5, 1e-5, 1e-4), Size(32, 1)),
        ((3e-4, 1e-5, 1e-4), Size(64, 1)),
        ((1e-5, 2e-4, 1e-4), Size(32, 2)),
        ((1e-5, 1e-5, 5e-4), Size(64, 2)),
    ],
)
def test_a_warm_start_is_smaller_only_in_what_had_room_to_spare(parts, size):
    report = Report(1.0, error_parts=ErrorParts(*parts))
    assert Controller(1e-3, True, math.inf).resumed(Size(64, 2), report, Size(16, 0)) == size
    assert Controller(1e-3, False, math.inf).resumed(Size(64, 2), report, Size(5, 2)) == Size(5, 2)


def test_rounds_go_on_for_a_loose_observable_and_answer_with_the_sharper_one():
    controller = Controller(1e-3, True, 1e6, tolerance=1e-3)
    loose = done(fit=1e-5, observables={"share": Estimate(0.2, 0.05)})
    sharp = done(16, 2, fit=2e-5, observables={"share": Estimate(0.2, 1e-3)})
    assert controller.next([loose], 0) == Size(16, 2)
    assert controller.next([loose, sharp], 0) is Stop.DONE
    assert controller.best([loose, sharp])[0] == 1


def test_a_law_that_does_not_settle_is_refined_only_while_its_movement_falls():
    first = done(time=0.1, law_movement=2.0)
    assert FREE.next([first, done(16, time=0.01, law_movement=0.5)], 0) == Size(32, 1)
    assert FREE.next([first, done(16, time=0.01, law_movement=1.9)], 0) is Stop.STALLED


def test_refinement_ends_after_two_failed_rounds():
    rounds = [done(time=1e-2), FinishedRound(Size(16, 1), 100.0), FinishedRound(Size(32, 1), 100.0)]
    assert FREE.next(rounds[:2], 0) == Size(32, 1) and FREE.next(rounds, 0) is Stop.STALLED


def test_a_region_that_was_not_reached_is_not_refined():
    size, work, report = done(time=1e-2)
    assert FREE.next([FinishedRound(size, work, report.widened("search", 1.0))], 0) is Stop.DONE
