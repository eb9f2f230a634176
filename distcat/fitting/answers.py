"""Between a solver's points and the user's models."""

from typing import Any

import numpy as np

from distcat.arrays import Array, on_host
from distcat.errors import InputError
from distcat.fitting.session import Session
from distcat.model.finite_sum import SumModel
from distcat.model.linear import Model
from distcat.model.result import Report, Result, SumResult
from distcat.problems.linear.mean_levels import centre_levels


def warm_point(session: Session, start: Any) -> Array:
    problem = session.problem
    if problem.design is None:
        if isinstance(start, Model):
            raise InputError("warm_start is a linear model. Give a fitted finite sum, or its parameters.")
        given = start.parameters if isinstance(start, SumModel) else start
        return problem.point(session.objective.loss.flatten(given, "warm_start"))
    if not isinstance(start, Model):
        raise InputError(f"warm_start must be a fitted or loaded model, not a {type(start).__name__}.")
    matrix, (size, outputs) = start.matrix, problem.model(problem.start).shape
    if matrix.shape != (size, outputs):
        raise InputError(
            f"warm_start has {len(matrix) - 1} features and {matrix.shape[1]} outputs, but this problem has "
            f"{size - 1} and {outputs}. Start from a model of this data."
        )
    return problem.point(matrix)


def result_at(session: Session, x: Array, report: Report) -> Any:
    """A `Result`, or a `SumResult`."""
    design, schema, loss = session.problem.design, session.shards.schema, session.objective.loss
    if design is None:
        return SumResult(
            parameters=loss.layout.unflatten(on_host(x).copy()), classes=schema.labels, **vars(report)
        )
    model = centre_levels(design.model(x), session.objective, design.statistics)
    intercepts = model[-1] - model[-1].mean() if loss.softmax else model[-1]  # it ignores a common shift
    return Result(
        coef=np.ascontiguousarray(model[:-1].T if loss.multiclass else model[:-1, 0]),
        intercept=intercepts if loss.multiclass else float(intercepts[0]),
        loss=loss,
        classes=design.statistics.labels,
        feature_names=schema.feature_names,
        encoding=schema.encoding,
        **vars(report),
    )
