"""Solvers by name."""

from typing import Any

from distcat.errors import InputError, has_methods
from distcat.solvers.as_published import Published, no_published_form
from distcat.solvers.baselines.admm import ADMM
from distcat.solvers.baselines.katyusha import Katyusha
from distcat.solvers.baselines.local import LocalSGD, Scaffold
from distcat.solvers.baselines.sgd import SGD, Adam
from distcat.solvers.gradient.agm import AGM
from distcat.solvers.gradient.napg import NAPG
from distcat.solvers.gradient.proximal_gradient import ProximalGradient
from distcat.solvers.gradient.rwapg import RWAPG
from distcat.solvers.gradient.snapg import SNAPG
from distcat.solvers.inner.incremental import MISO, SAG, Finito
from distcat.solvers.inner.sdca import SDCA
from distcat.solvers.inner.svrg import SAGA, SVRG
from distcat.solvers.momentum import ChambolleDossal, Constant
from distcat.solvers.newton.coordinate import CoordinateDescent
from distcat.solvers.newton.lbfgs import LBFGS
from distcat.solvers.newton.newton import Newton
from distcat.solvers.newton.proximal import ProximalNewton
from distcat.solvers.outer.alone import alone
from distcat.solvers.outer.catalyst import Catalyst
from distcat.solvers.outer.four_wheel import FourWheelCatalyst
from distcat.solvers.outer.proximal_point import PPM, Gueler
from distcat.solvers.outer.qning import QNing
from distcat.solvers.plugins import load_object
from distcat.solvers.protocols import Solver, traits_of
from distcat.solvers.subproblem import InnerMethod

INNER_METHODS: dict[str, InnerMethod] = {
    "svrg": SVRG(),
    "saga": SAGA(),
    "sag": SAG(),
    "miso": MISO(),
    "finito": Finito(),
    "proximal-gradient": ProximalGradient(),
}

SOLVERS: dict[str, Solver] = {
    **{f"catalyst-{name}": Catalyst(inner) for name, inner in INNER_METHODS.items()},
    **{name: alone(inner) for name, inner in INNER_METHODS.items()},
    "qning-saga": QNing(),
    "4wd-catalyst": FourWheelCatalyst(),
    "rwapg": RWAPG(restart=True),
    "free-rwapg": RWAPG(mu="estimate"),
    "apg": RWAPG(),
    "fista": RWAPG(mu=0.0),
    "v-fista": RWAPG(Constant()),
    "m-fista": RWAPG(mu=0.0, monotone=True),
    "chambolle-dossal": RWAPG(ChambolleDossal(), mu=0.0),
    "napg": NAPG(),
    "snapg": SNAPG(),
    "agm": AGM(),
    "ppm": PPM(),
    "gueler": Gueler(),
    "sdca": alone(SDCA()),
    "catalyst-sdca": Catalyst(SDCA(), warm_start="iterate"),
    "coordinate-descent": alone(CoordinateDescent()),
    "newton": alone(Newton()),
    "proximal-newton": alone(ProximalNewton()),
    "lbfgs": alone(LBFGS()),
}

# To compare with. Most do not reach the usual tolerance, as every entry of SOLVERS does.
BASELINES: dict[str, Solver] = {
    "sgd": SGD(),
    "adam": Adam(),
    "local-sgd": LocalSGD(),
    "scaffold": Scaffold(),
    "admm": ADMM(),
    "katyusha": Katyusha(),
}


def published(solver: Any) -> Solver:
    """A solver exactly as in its paper. The name "published-NAME" does the same.

    It gets the columns as they are, and has fixed steps, no safeguard, and a line search only if the paper
    has. A fit returns its last iterate, and never ends as "stalled".

    Parameters
    ----------
    solver
        Anything that `fit` takes as one. Its own settings, such as L, mu and `step_size`, are kept.
        An inner method, such as `SVRG()`, runs alone.

    Raises
    ------
    InputError
        If the method is distcat's own, and so has no published form.
    """
    if has_methods(solver, "kappa", "step") and not has_methods(solver, "start", "steps"):
        solver = alone(solver)
    if (found := as_solver(solver)) is None:
        raise no_published_form("auto")
    return found if isinstance(found, Published) else Published(found)


def method_name(solver: Solver, figures: dict[str, Any]) -> str:
    """What ran: its name in the registry if it has one, with the other methods that its figures report."""
    if isinstance(solver, Published):
        return f"published-{method_name(solver.solver, figures)}"
    name = next((name for name, known in SOLVERS.items() if known == solver), traits_of(solver).name)
    name = name.replace("newton", figures.get("inner", "newton"))
    return f"{name}+{figures['then']}" if "then" in figures else name


def as_solver(solver: Any) -> Solver | None:
    """From a name, `module:object` or an object. None stands for "auto", which waits to see the data.

    An inner method is run under Catalyst, and a momentum schedule under R-WAPG.
    """
    if isinstance(solver, str) and solver.startswith("published-"):
        return published(solver.removeprefix("published-"))
    if isinstance(solver, str) and ":" not in solver:
        known = SOLVERS | BASELINES
        if solver != "auto" and solver not in known:
            raise InputError(
                f"Unknown solver {solver!r}. Choose auto, module:object, published-NAME, "
                f"or one of {', '.join(known)}."
            )
        return known.get(solver)
    found = load_object(solver) if isinstance(solver, str) else solver
    if has_methods(found, "start", "steps"):
        return found
    if has_methods(found, "kappa", "step"):
        return Catalyst(found)
    if has_methods(found, "first", "next"):
        return RWAPG(found)
    raise InputError(
        f"{solver!r} is not a solver. Give a name, or an object with `start` and `steps` (a solver), "
        "`kappa` and `step` (an inner method), or `first` and `next` (a schedule)."
    )
