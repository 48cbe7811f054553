"""This module keeps what the earlier solves of a problem have shown about how to solve it."""

from dataclasses import dataclass

from meanfield_cli.core.arrays import Array

# Newton's method is no longer tried in place of best responses once it has failed this often.
MOST_FAILURES = 3


@dataclass
class Tactics:
    """The choices that all the meshes of one problem share.

    `is_noiseless` says for each moving axis that the control steers it and that it has no noise.
    `speeds` has the bounds on the speed along those axes that `viscosity` has chosen.
    `prefers_newton` says that Newton's method is tried before best responses, and `newton_failures`
    counts the solves in which it has failed.
    """

    is_noiseless: Array
    speeds: Array
    prefers_newton: bool = False
    newton_failures: int = 0

    @property
    def may_use_newton(self) -> bool:
        return self.newton_failures < MOST_FAILURES
