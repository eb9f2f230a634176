"""Solvers as objects: to pass to `fit`, to compose, or to run as plain iterators.

Examples
--------
>>> from itertools import islice
>>> from distcat.solvers import RWAPG, Function, iterate
>>> problem = Function(lambda x: (x - 3) @ (x - 3) / 2, lambda x: x - 3, start=[0.0], l1=1.0)
>>> *_, last = islice(iterate(RWAPG(), problem), 50)
>>> last.point.x.round(6)
array([2.])
"""

from distcat.problems.function import Function
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.baselines.admm import ADMM
from distcat.solvers.baselines.katyusha import Katyusha
from distcat.solvers.baselines.local import LocalSGD, Scaffold
from distcat.solvers.baselines.sgd import SGD, Adam
from distcat.solvers.compression import TopK
from distcat.solvers.gradient.agm import AGM
from distcat.solvers.gradient.napg import NAPG
from distcat.solvers.gradient.proximal_gradient import ProximalGradient
from distcat.solvers.gradient.rwapg import RWAPG
from distcat.solvers.gradient.snapg import SNAPG
from distcat.solvers.inner.incremental import MISO, SAG, Finito
from distcat.solvers.inner.sdca import SDCA
from distcat.solvers.inner.svrg import SAGA, SVRG
from distcat.solvers.iterate import iterate, open_problem
from distcat.solvers.local_shard import LocalShard
from distcat.solvers.momentum import ChambolleDossal, Constant, Relaxed, Schedule
from distcat.solvers.monitoring import monitor
from distcat.solvers.newton.coordinate import CoordinateDescent
from distcat.solvers.newton.lbfgs import LBFGS
from distcat.solvers.newton.newton import Newton
from distcat.solvers.outer.alone import alone
from distcat.solvers.outer.catalyst import Catalyst
from distcat.solvers.outer.four_wheel import FourWheelCatalyst
from distcat.solvers.outer.proximal_point import PPM, Gueler
from distcat.solvers.outer.qning import QNing
from distcat.solvers.outer.rules import Relative
from distcat.solvers.protocols import Iterate, Solver, Traits
from distcat.solvers.registry import published
from distcat.solvers.subproblem import InnerMethod, Subproblem
from distcat.solvers.workers import Workers

__all__ = [
    "ADMM", "AGM", "LBFGS", "MISO", "NAPG", "PPM", "RWAPG", "SAG", "SAGA", "SDCA", "SGD", "SNAPG", "SVRG",
    "Adam", "Catalyst", "ChambolleDossal", "Constant", "CoordinateDescent", "Evaluation", "Finito",
    "FourWheelCatalyst", "Function", "Gueler", "InnerMethod", "Iterate", "Katyusha", "LocalSGD", "LocalShard",
    "Newton", "Problem", "ProximalGradient", "QNing", "Relative", "Relaxed", "Scaffold", "Schedule", "Solver",
    "Subproblem", "TopK", "Traits", "Workers", "alone", "iterate", "monitor", "open_problem", "published",
]  # fmt: skip
