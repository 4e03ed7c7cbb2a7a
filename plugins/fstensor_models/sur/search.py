"""The walk that both makes a record and replays one."""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Searches, factor, leaf, plain, record, selection
from fstensor_models.sur import gls
from fstensor_models.sur.equations import Equations, Layout


class Steps(NamedTuple):
    """Arrays (search, step, ...), NaN where there is no fit. Those that were not asked for have no steps."""

    reached: Array  # 1 or 0; if 0, the next five are of the separate regressions
    dof: Array  # (v,)
    total: Array  # (2, v): each response's sum of squares, about 0 and about its mean
    mean_log: Array  # (v,)
    coef: Array  # (K,), as in the layout
    scatter: Array  # (v, v): E′E
    variance: Array  # (K,): of the user's coefficients
    limits: Array  # (2,)
    distance: Array  # (n,)


def walk(problem: Equations, z: Array, u: Array, searches: Searches, *wanted: str) -> Steps:
    """With no steps to examine, this completes the records."""
    (n, p, v), layout, shape = problem.shape, problem.layout, (len(z), len(searches.m))
    k = len(layout.owner)
    found = Steps(
        *(np.full((*shape, *tail), np.nan) for tail in [(), (v,), (2, v), (v,), (k,), (v, v)]),
        *(
            np.full((shape[0], shape[1] * (name in wanted), tail), np.nan)
            for name, tail in (("variance", k), ("limits", 2), ("distance", n))
        ),
    )
    columns = np.vstack([problem.design.columns, z[0]])
    space = factor.new_factor(p + v), plain.new_stepper(n), np.empty((v, p + v)), np.empty((4, max(n, k)))
    _walk(gls.new_system(layout.owner, v, p + v), layout, columns, z, u, searches, *space, found)
    return found


@leaf
def add_logs(u: Array, events: Array, total: Array) -> None:
    for i in range(events.size):
        for j in range(total.size):
            total[j] += u[j, events[i] - 1] if events[i] > 0 else -u[j, -events[i] - 1]


@leaf
def _set_ruler(system: gls.System, layout: Layout, dof: Array, ruler: Array) -> None:
    """So that ‖ruler · (x, z)‖ is the Mahalanobis distance, with Σⱼₖ = eⱼ′eₖ / √(dofⱼ·dofₖ)."""
    p = layout.columns.shape[1]
    factor.clear(ruler)
    for j in range(dof.size):
        for c in range(j + 1):
            ruler[j, p + c] = system.whitening[j, c] * math.sqrt(dof[c])
        for a in range(layout.owner.size):
            for c in range(p):
                ruler[j, c] -= ruler[j, p + layout.owner[a]] * system.coef[a] * layout.columns[a, c]


@leaf
def _variances(system: gls.System, layout: Layout, dof: Array, variance: Array) -> None:
    k, x, root = layout.owner.size, system.step, system.root
    for j in range(dof.size):
        for c in range(dof.size):
            system.precision[j, c] *= math.sqrt(dof[j] * dof[c])
    gls.find_step(system, k, 0.0)
    for term in range(k):
        size = left = 0.0
        for a in range(k):
            x[a] = layout.to_terms[term, a]
            size = max(size, abs(x[a]))
        total = gls.forward(root, x, k)
        for a in range(k):
            again = 0.0
            for b in range(a + 1):
                again += root[a, b] * x[b]
            left = max(left, abs(again - layout.to_terms[term, a]))
        variance[term] = total if left < 1e-6 * size else math.nan


@fs.kernel(allocates=False)
def _walk(
    system: gls.System,
    layout: Layout,
    columns: Array,
    z: Array,
    u: Array,
    searches: Searches,
    held: Array,
    stepper: plain.Stepper,
    ruler: Array,
    space: Array,
    found: Steps,
) -> None:
    (k, p), (_, v, n), steps, wanted = layout.columns.shape, z.shape, searches.steps, searches.m
    distance, separate, dof, logs, member = (
        space[0, :n],
        space[1, :k],
        space[2, :v],
        space[3, :v],
        stepper.member,
    )
    for search in range(z.shape[0]):
        for j in range(v):
            for i in range(n):
                columns[p + j, i] = z[search, j, i]
        factor.clear(held)
        factor.clear(space)
        events, position, end, slot = searches.events[search], ZERO, steps[0], ZERO
        plain.begin(stepper, events, steps[0])
        for step in range(steps.size if wanted.size else steps.size - 1):
            m = steps[step]
            factor.follow(held, columns, events[position:end], member, m)
            add_logs(u[search], events[position:end], logs)
            gls.load(system, held, layout.columns, logs)
            for a in range(k):
                system.coef[a] = separate[a]
            value, position = gls.fit_separately(system, k, dof), end
            for a in range(k):
                separate[a] = system.coef[a]
            if wanted.size and m < wanted[slot]:
                end = record.advance(events, position, m, steps[step + 1], member)
                continue
            for j in range(v):
                dof[j] = m - dof[j]
            reached = not math.isnan(gls.converge(system, k, value))
            if not reached:  # the separate regressions still order the units
                for a in range(k):
                    system.coef[a] = separate[a]
                gls.evaluate(system, k)
            if not wanted.size or found.limits.size + found.distance.size:
                _set_ruler(system, layout, dof, ruler)
                selection.measure(ruler, columns, n, distance)
            if not wanted.size:
                end = plain.take_step(stepper, distance, steps[step + 1] - m, events, position, steps[0])
                if end < 0:
                    break
                continue
            for j in range(v):
                found.dof[search, slot, j], found.mean_log[search, slot, j] = dof[j], logs[j] / m
            found.reached[search, slot] = 1.0 if reached else 0.0
            _store(system, found.total[search, slot], found.coef[search, slot], found.scatter[search, slot])
            if found.limits.size:
                largest, smallest, _ = selection.extremes(distance, stepper.rows, member)
                off_the_fit = math.inf if math.isnan(value) and smallest > 1e3 else math.nan
                found.limits[search, slot, 0] = largest if reached else math.nan
                found.limits[search, slot, 1] = math.nan if m == n else smallest if reached else off_the_fit
            if reached:
                if found.variance.size:
                    _variances(system, layout, dof, found.variance[search, slot])
                for i in range(n if found.distance.size else 0):
                    found.distance[search, slot, i] = distance[i]
            slot += 1
            if slot == wanted.size:
                break
            end = record.advance(events, position, m, steps[step + 1], member)


@leaf
def _store(system: gls.System, total: Array, coef: Array, scatter: Array) -> None:
    for a in range(coef.size):
        coef[a] = system.coef[a]
    for j in range(scatter.shape[0]):
        total[1, j] = 0.0
        for i in range(1, system.responses.shape[1]):
            total[1, j] += system.responses[j, i] * system.responses[j, i]
        total[0, j] = total[1, j] + system.responses[j, 0] * system.responses[j, 0]
        for c in range(scatter.shape[0]):
            scatter[j, c] = system.scatter[j, c]
