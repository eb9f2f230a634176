"""Proximal Newton on a working set, by coordinate descent: the method of glmnet and LIBLINEAR."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError
from distcat.inner.line_search import backtrack
from distcat.inner.subproblem import Subproblem, linear_elastic_net, require_serial_kernels
from distcat.kernels.cpu import columns
from distcat.kernels.cpu.backend import CpuRows
from distcat.linear.part import LinearPart
from distcat.problem import Evaluation, Problem

T = dict(first=200, grow=1.0, acc=0.1, depth=5, most=200)


@dataclass(frozen=True)
class CoordinateDescent:
    """Each shard minimises its own quadratic model, corrected by the full gradient; the moves are averaged.

    It suits an L1 penalty on many columns, on one shard.

    Parameters
    ----------
    working_set : bool
        Move only the non-zero coefficients and those that most want to leave zero.
    anderson : bool
        Extrapolate from each few cycles (Bertrand and Massias 2021).
    """

    working_set: bool = True
    anderson: bool = True

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        linear, _ = linear_elastic_net(problem, "Coordinate descent")
        require_serial_kernels(linear, "Coordinate descent")
        if linear.loss.multiclass:
            raise InputError("Coordinate descent takes losses of one output only. Use auto for multinomial.")
        return 1e-3 * max(at.curvature, 1e-12)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        problem, penalty = linear_elastic_net(subproblem.problem, "Coordinate descent")
        x, gradient = at.x, subproblem.gradient(at)
        chosen = np.flatnonzero(problem.movable[:-1])
        if self.working_set:
            violation = np.abs(penalty.subgradient(x, gradient)[:-1]) / problem.frame.scale.clip(1e-300)
            chosen = _working_set(x[:-1], violation, penalty.l1[:-1])
        # A shard's own rows miss curvature that the others have.
        alone = problem.shards.count == 1
        ridge = (penalty.l2 + subproblem.kappa)[chosen] + at.curvature * (1e-10 if alone else 0.1)
        terms = np.column_stack([x[chosen], (gradient + penalty.l2 * x)[chosen], penalty.l1[chosen], ridge])
        [move] = problem.gather(partial(self._descend, x, chosen, terms, gradient[-1], subproblem.kappa))
        direction = np.zeros_like(x)
        direction[np.append(chosen, -1)] = move
        new, length = backtrack(subproblem, at, lambda t: x + t * direction, lambda x: problem.evaluate(x)[0])
        subproblem.memory["figures"] = {"working_set": len(chosen), "step": length}
        return new

    def _descend(
        self, x: Array, chosen: Array, terms: Array, intercept_slope: float, kappa: float, part: LinearPart
    ) -> tuple[Array]:
        """This shard's share of the move: of the chosen coefficients, then of the intercept."""
        if part.share == 0:
            return (np.zeros(len(chosen) + 1),)
        part.snapshot(x)
        rows = part.kernels
        assert isinstance(rows, CpuRows)
        held, table = part.memory.get("columns", (np.empty(0, int), None))
        if table is None or not np.isin(chosen, held, kind="table").all():
            part.memory.pop("columns", None)
            held, table = part.memory["columns"] = chosen, columns.extract(rows.pieces, chosen, part.frame.scale, part.shift)
            rows.swept += part.rows
        slots = np.searchsorted(held, chosen)
        h = np.concatenate([piece.h for piece in rows.pieces()]) / (part.weight * part.share)
        linear, square = columns.weighted_moments(table, h)

        # Columns are about part.shift, and the intercept is eliminated: it is always at its best.
        shear = ((part.frame.centre - part.shift) * part.frame.scale)[chosen]
        inverse_total = part.frame.intercept / (h.sum() + kappa + 1e-300)
        full = np.zeros((len(held), 6))
        full[slots, :4], full[:, 4] = terms, linear
        full[slots, 1] += (shear - linear[slots] * inverse_total) * intercept_slope
        full[:, 5] = np.maximum(square - linear**2 * inverse_total, 0) + full[:, 3]

        state, visits = self._cycles(table, h, full, inverse_total, slots)
        rows.swept += round(part.rows * visits / max(1, sum(block.values.size for block in part.blocks)))
        move = state[slots]
        intercept = shear @ move - (intercept_slope + state[-1]) * inverse_total
        return (part.share * np.append(move, intercept),)

    def _cycles(
        self, table: columns.Columns, h: Array, terms: Array, inverse_total: float, slots: Array
    ) -> tuple[Array, int]:
        """Returns the state of `columns.sweep`, and the entries visited."""
        origin, slope, l1, ridge = terms.T[:4]
        size, lengths, inverse_h = len(terms), np.diff(table.starts), 1 / np.maximum(h, 1e-200)

        def value(state: Array) -> float:
            move, residual = state[:size], state[size:-1]
            quadratic = (residual * inverse_h) @ residual - inverse_total * state[-1] ** 2
            return (slope + ridge * move / 2) @ move + quadratic / 2 + l1 @ (abs(origin + move) - abs(origin))

        state, total, visits = np.zeros(size + len(h) + 1), 0.0, 0
        for _ in range(T["most"]):
            gained = columns.sweep(table, h, terms, inverse_total, slots, state)
            total, visits = total + gained, visits + lengths[slots].sum()
            if gained <= T["acc"] ** 2 * total:
                break
            active = slots[(origin + state[:size])[slots] != 0]
            states = np.empty((T["depth"] + 1, len(state)))
            states[0] = state
            for k in range(1, len(states)):
                total += columns.sweep(table, h, terms, inverse_total, active, state)
                states[k] = state
            visits += T["depth"] * lengths[active].sum()
            if self.anderson:
                state = min(state, _extrapolate(states, size), key=value)
        return state, visits


def _working_set(x: Array, violation: Array, l1: Array) -> Array:
    inside = (x != 0) | (l1 == 0)
    outside = np.flatnonzero(~inside & (violation > 0))
    room = max(T["first"], int(T["grow"] * np.count_nonzero(inside)))
    if len(outside) > room:
        outside = outside[np.argpartition(-violation[outside], room)[:room]]
    inside[outside] = True
    return np.flatnonzero(inside)


def _extrapolate(states: Array, size: int) -> Array:
    """Anderson's affine combination of the states, judged by their first `size` entries."""
    steps = np.diff(states[:, :size], axis=0)
    products = steps @ steps.T
    shares = np.linalg.solve(products + (1e-12 * products.trace() + 1e-300) * np.eye(len(steps)), np.ones(len(steps)))
    return shares / shares.sum() @ states[1:]
