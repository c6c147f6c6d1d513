"""A limit on the work of one search for the between-study covariance.

Work is counted from the sizes of the arrays and never from a clock, so that the same table gives
the same fit on every machine. The unit is about a millisecond of one core.
"""

from __future__ import annotations

from sm_synth.numerics.mixed.likelihood import Deviance

_USUAL_MAXITER = 200


class Budget:
    """What is left of some 50 times the cost of reading a table and fitting fixed effects.

    Attributes
    ----------
    evaluation, gradient, newton_step : float
        The cost of the deviance, of its gradient with a quasi-Newton step, and of its Hessian
        with a Newton step.
    binding : bool
        While this is false, work is counted and never refused.
    ran_out : bool
        Whether any was refused.
    """

    def __init__(self, deviance: Deviance, maxiter: int) -> None:
        blocks, n = deviance.blocks, len(deviance.directions[0])
        (k, m, p), q = blocks.W.shape, blocks.Z.shape[2]
        self.evaluation = 0.07 + 0.006 * m + 5e-4 * k + 2e-5 * k * m * (p + q)
        self.gradient = 0.1 + 0.3 * self.evaluation + 1e-4 * q**2
        self.newton_step = 0.15 + self.evaluation + 1e-4 * n**2 + 1.6e-7 * n**3
        if blocks.nesting is not None:
            levels, d = len(blocks.nesting.units), p + 2 * q
            units = sum(members.count for members in blocks.nesting.blocks_in[:-1])
            self.evaluation = levels * self.evaluation + 4e-4 * units * q**2
            self.gradient += 0.1 * levels + 1e-5 * k * d**2 + 4e-7 * units * d**3
            self.newton_step += 0.3 * levels + 1e-5 * n * k * d**2
        elif deviance.diagonal:
            self.newton_step += 2e-5 * n * p**2
        # Each distinct set of terms is read apart, which is most of the cost of a long table.
        sets = len({row.tobytes() for row in (blocks.Z != 0).any(axis=1)}) if n > 36 else 0
        reading = 3 + 0.3 * q + 0.02 * min(blocks.seen.sum(), 400) + 0.15 * max(sets - 40, 0)
        reading += 2 * self.evaluation
        self.left = 50 * float(reading) * max(maxiter / _USUAL_MAXITER, 1.0)
        self.binding, self.ran_out = True, False

    def affords(self, cost: float) -> bool:
        """Say whether work of this cost may be done, and remember if not."""
        refused = self.binding and cost > self.left
        self.ran_out |= refused
        return not refused

    def spend(self, cost: float) -> None:
        """Take `cost` from what is left."""
        self.left -= cost
