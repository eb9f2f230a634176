"""The intercept at which a log link's mean prediction is the mean target.

Offsets or a constraint can put a start far above that. Newton's method would come down by one unit of
the prediction a step, or overflow at once.
"""

import math
from functools import partial

import numpy as np

from distcat.arrays import Array
from distcat.problems.linear import rowwise
from distcat.problems.problem import Evaluation, Problem

FAR = 20  # times the mean target: about three Newton steps away, which is what levelling costs


def is_too_high(problem: Problem, at: Evaluation) -> bool:
    design = problem.design
    if design is None or design.loss.link_function != "log" or not design.frame.intercept:
        return False
    mean = float(design.statistics.mean_target[0])
    return mean > 0 and (at.objective == math.inf or float(at.gradient[-1]) > FAR * mean)


def levelled(problem: Problem, x: Array) -> Evaluation:
    """Two rounds."""
    assert problem.design is not None
    [height] = problem.gather(partial(rowwise.log_mean_exp, x), np.logaddexp)
    excess = height - math.log(problem.design.statistics.mean_target[0])
    return problem.evaluate(np.append(x[:-1], x[-1] - float(excess)))[0]
