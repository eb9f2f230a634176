"""`distcat.inference`."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.data.origins import by_name
from distcat.errors import InputError, check_choice, check_positive, check_range, check_switch
from distcat.kernels.backend import Moments
from distcat.losses import as_loss
from distcat.model.fitted import Fitted
from distcat.model.inference.clusters import Clusters
from distcat.model.inference.estimates import Unknowns, estimate
from distcat.model.inference.families import family_of
from distcat.model.inference.result import Inference
from distcat.model.inference.sums import Fit, Products, Sums, null_sums, survey
from distcat.model.inference.tables import Span, Tabulation, spans_of
from distcat.model.predict import loaded_like
from distcat.model.scoring import labels
from distcat.problems.linear.coordinates import per_column
from distcat.runtime.shards import Shards

ERRORS = ("classical", "robust", "clustered")
MAX_COEFFICIENTS = 4000  # the driver holds about ten matrices of this size squared: 1.3 GB
FAR = 0.1  # standard errors from the optimum, beyond which a note says so
FEW_CLUSTERS = 30  # a common rule of thumb (Cameron and Miller 2015 put it at 20 to 50)
NULL_ROUNDS, NULL_TOLERANCE = 100, 1e-12


def inference(
    model: Fitted,
    data: Any,
    errors: str | None = None,
    *,
    clusters: Any = None,
    level: float = 0.95,
    dispersion: float | str | None = None,
    frequencies: bool = False,
    penalty_factor: Any = None,
) -> Inference:
    """Standard errors, tests and the deviance of a model, in two rounds on its training data.

    Parameters
    ----------
    model : a fitted or loaded model, of at most 4,000 coefficients
    data : Dataset, what `read` returns, or what `Cluster.load` returns
    errors : {"classical", "robust", "clustered"}, optional
        Default: "clustered" with `clusters`; else "classical" if the loss is a likelihood and the classes
        have no weights; else "robust".
    clusters : str or array, optional
        A categorical feature's column, a column that `read` got as `ids`, or a label for each row.
    level : float
        Of the intervals.
    dispersion : float or "pearson", optional
        Default: Pearson's estimate for the squared, gamma and tweedie losses, and 1 for the others.
    frequencies : bool
        A weight counts equal rows. By default it divides a row's variance, as an exposure does.
    penalty_factor : array or dict, optional
        As given to `fit`, since a model does not keep it.

    Examples
    --------
    >>> import distcat
    >>> data = distcat.Dataset([[0.0], [1.0], [2.0], [3.0]], [0.1, 0.9, 2.2, 2.8])
    >>> table = inference(distcat.fit(data, "squared"), data).table
    >>> round(table["standard_error"][1].as_py(), 4)
    0.0906
    """
    errors = checked_errors(model, errors, clusters)
    check_range("level", level or 0, above=0, below=1)
    check_switch("frequencies", frequencies)
    if dispersion is not None and dispersion != "pearson":
        check_positive('dispersion, unless "pearson",', dispersion)
    family, spans = family_of(model.loss), spans_of(model)
    with loaded_like(data, model.coef.shape[-1], model.encoding) as shards:
        if isinstance(penalty_factor, Mapping):
            penalty_factor = by_name(penalty_factor, shards.schema)
        fit, before = _fit(model, shards, frequencies), shards.rounds
        categorical = {span.name: span.features for span in spans if span.is_categorical}
        groups = None if clusters is None else Clusters.of(clusters, shards.schema.rows, categorical)
        totals, moments = survey(fit, shards)
        if not totals:
            raise InputError("No row has a target and a weight. Pass the model's training data.")
        unknowns = _unknowns(model, totals, moments, spans, penalty_factor, shards.schema.sparse)
        rows, deviance = float(totals["rows"]), 2 * float(totals["loss"])
        likely = deviance / rows if family and family.has_dispersion else 1.0
        null = _null_start(model, totals)
        sums = fit.total(shards, Products(unknowns.shift[1:], likely, null, errors == "robust", groups))
        if not np.isfinite(deviance + sums["information"].sum()):
            raise InputError("The model's predictions overflow on this data. Pass its training data.")
        null_deviance = family and _null_deviance(model, fit, shards, null, sums["null"])
        rounds = shards.rounds - before

    found = estimate(sums, unknowns)
    left = rows - found.freedom
    is_estimated = dispersion == "pearson" or bool(dispersion is None and family and family.has_dispersion)
    count = len(sums["clusters"].labels) if groups else 0
    if (left <= 0 and (is_estimated or errors != "classical")) or count == 1:
        fault = "is only one cluster" if count == 1 else "are no more rows than coefficients"
        raise InputError(f"There {fault}, so no variance can be estimated. Give more, or drop features.")
    scale = float(sums["pearson"] / left if is_estimated and family else dispersion or 1.0) if family else 1.0
    if errors == "classical":
        factor, residual = scale, left if is_estimated else math.inf
    else:
        factor, residual = (count / (count - 1) * (rows - 1) / left, count - 1) if groups else (1.0, math.inf)
    covariance = np.full((len(found.coefficients),) * 2, np.nan)
    covariance[np.ix_(found.kept, found.kept)] = factor * found.covariance

    is_wanted = np.resize(np.isin(np.arange(len(unknowns.shift)), unknowns.order), len(covariance))
    aliased = is_wanted & np.isnan(covariance.diagonal())
    exposure = np.append(moments.weight, np.where(_are_levels(moments), moments.mass, np.nan))
    tables, measures = Tabulation(model, found.coefficients, covariance, residual), {}
    if family is not None:
        measures = {"deviance": deviance, "null_deviance": null_deviance, "pearson": float(sums["pearson"])}
        measures["dispersion"] = scale
        if likely > 0 and math.isfinite(likelihood := float(sums["saturated"]) - deviance / (2 * likely)):
            parameters = found.freedom + family.has_dispersion
            measures |= {"log_likelihood": likelihood, "aic": 2 * (parameters - likelihood)}
    distance = math.sqrt(max(found.distance, 0) / scale) if family and scale > 0 else 0.0
    return Inference(
        table=tables.features(level, aliased, exposure),
        terms=tables.terms(spans),
        covariance=covariance,
        errors=errors,
        level=float(level),
        rows=rows,
        df_model=found.freedom,
        df_residual=left,
        notes=tuple(_notes(model, int(aliased.sum()), count, distance)),
        rounds=rounds,
        _loss=(model.loss.name, model.loss.parameter, model.loss.link_function == "log"),
        _df_dispersion=left if is_estimated else math.inf,
        _data=(rows, totals["weight"], totals["target"] @ np.arange(1, len(totals["target"]) + 1)),
        **measures,
    )


def check_width(features: int, outputs: int = 1) -> None:
    if (size := (features + 1) * max(outputs - 1, 1)) > MAX_COEFFICIENTS:
        raise InputError(
            f"Inference takes at most {MAX_COEFFICIENTS:,} coefficients, and the model has {size:,}. "
            "Fit one with fewer features."
        )


def checked_errors(model: Any, errors: str | None, clusters: Any) -> str:
    """The kind of errors, once all that can be refused without the rows has been."""
    if not isinstance(model, Fitted):
        raise InputError(f"Inference takes a fitted or loaded linear model, not a {type(model).__name__}.")
    loss, settings = as_loss(model.loss), model.settings
    check_width(model.coef.shape[-1], model.matrix.shape[1])
    if loss.multiclass and (not loss.softmax or settings.get("l1") or "penalty" in settings):
        raise InputError(
            "With several outputs, inference takes the multinomial loss and at most L2. Refit so."
        )
    is_likelihood = family_of(loss) is not None and "class_weights" not in settings
    errors = errors or ("clustered" if clusters is not None else "classical" if is_likelihood else "robust")
    check_choice("errors", errors, ERRORS)
    if (errors == "clustered") != (clusters is not None):
        raise InputError("Clustered errors need clusters, and no others take them. Give both, or neither.")
    if errors == "classical" and not is_likelihood:
        raise InputError("Classical errors need a likelihood, without class weights. Use robust errors.")
    return errors


def _fit(model: Fitted, shards: Shards, frequencies: bool) -> Fit:
    schema, weights = shards.schema, model.settings.get("class_weights")
    if not schema.has_target or (model.classes is None and schema.labels is not None):
        raise InputError("The data has no target like the model's. Pass its training data.")
    schema.check_one_target()
    matching = None if model.classes is None else labels.match(model.classes, schema.labels)
    return Fit(
        model.matrix, model.loss, matching, None if weights is None else np.array(weights), frequencies
    )


def _has_intercept(model: Fitted) -> bool:
    return bool(model.settings.get("fit_intercept", True))


def _are_levels(moments: Moments) -> Array:
    """Which columns hold only 0 and 1."""
    return (moments.mass == 0) | ((moments.mean == 1) & (moments.spread == 0))


def _unknowns(
    model: Fitted, totals: Sums, moments: Moments, spans: list[Span], penalty_factor: Any, sparse: bool
) -> Unknowns:
    settings, width, share = model.settings, len(moments.mean), moments.mass / moments.weight
    coefficients = np.roll(model.matrix, 1, axis=0).T
    coefficients = coefficients[1:] - coefficients[0] if model.loss.softmax else coefficients
    mean = np.where(moments.has_zero, share, 1.0) * moments.mean
    shift = mean * (~moments.has_zero if sparse else True) * _has_intercept(model)

    # A categorical column's first level comes last, so that it is the one to be aliased.
    order = np.concatenate([np.roll(span.features, -span.is_categorical) for span in spans]) + 1
    order = order[~np.isin(order - 1, [feature for span in spans for feature in span.references])]
    if settings.get("l1") or "penalty" in settings:
        order = order[coefficients[0, order] != 0]
    factor = np.ones(width)
    if penalty_factor is not None:
        factor = per_column("penalty_factor", penalty_factor, width, None, lowest=0.0)
    variance = moments.spread / moments.weight + (1 - share).clip(0) * mean * moments.mean * moments.has_zero
    unit = variance if settings.get("standardize") else 1.0
    ridge, lasso = settings.get("l2", 0.0) * factor * unit, settings.get("l1", 0.0) * factor * np.sqrt(unit)
    weights = (np.append(0, totals["weight"] * one) for one in (ridge, lasso))
    return Unknowns(
        coefficients, np.append(0, shift), np.append(0, order)[not _has_intercept(model) :], *weights
    )


def _null_start(model: Fitted, totals: Sums) -> Array:
    """The best constant prediction; with offsets, only for the squared and poisson losses."""
    if not _has_intercept(model):
        return np.zeros(model.matrix.shape[1])
    if model.loss.link_function == "log":
        return model.loss.link(totals["target"] / totals["offset"])
    with np.errstate(divide="ignore", invalid="ignore"):  # a class may be absent
        return model.loss.link(totals["target"] / totals["weight"]) - totals["offset"] / totals["weight"]


def _null_deviance(model: Fitted, fit: Fit, shards: Shards, intercept: Array, sums: Array) -> float:
    """By Fisher's scoring, in a round for each step that offsets make necessary."""
    (loss, slope, curvature), length = sums, 1.0
    for _ in range(NULL_ROUNDS * (_has_intercept(model) and not model.loss.softmax)):
        if not length * slope * slope > NULL_TOLERANCE * loss * curvature:
            break
        trial = intercept - length * np.clip(slope / curvature, -2, 2)
        if (sums := fit.total(shards, partial(null_sums, trial))["null"])[0] < loss:
            intercept, (loss, slope, curvature) = trial, sums
        else:
            length /= 4
    return 2 * float(loss)


def _notes(model: Fitted, aliased: int, clusters: int, distance: float) -> Iterator[str]:
    settings = model.settings
    if aliased:
        yield f"Aliased, and so fixed at 0: {aliased:,} of the coefficients. Other columns determine theirs."
    if settings.get("l2"):
        yield (
            "The L2 penalty pulls coefficients towards 0. Errors measure the noise of these shrunken "
            "estimates and not their bias, so intervals may miss the true effects."
        )
    if settings.get("l1") or "penalty" in settings:
        yield (
            "The penalty chose or held coefficients by this same data. Those at 0 have no error, and the "
            "rest are treated as free and chosen in advance, so p-values are too small."
        )
    if 0 < clusters < FEW_CLUSTERS:
        yield f"With only {clusters} clusters, clustered errors tend to be too small."
    if model.status == "separable":
        yield "The fit has no finite optimum, so errors of the coefficients that run away mean nothing."
    elif distance > FAR and "penalty" not in settings:
        yield (
            f"The model is {distance:.2g} standard errors from the optimum of this data. Pass its training "
            "data and any penalty_factor, or fit it with a lower tol."
        )
