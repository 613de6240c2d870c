"""Claims for the tests of the proof, from formulas in Pyomo's functions."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_robust import geometry
from pyomo_robust.bounds.claim import Claim
from pyomo_robust.bounds.proof import prove
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.geometry.region import Convex, Norm
from pyomo_robust.geometry.simple import box_region, ellipsoid_region

MARGIN = 1e-6


def box(lower, upper):
    return box_region(np.array(lower, dtype=float), np.array(upper, dtype=float))


def cube(dim):
    return box([-1] * dim, [1] * dim)


def ball(dim, center=0.0, radius=1.0):
    return ellipsoid_region(np.zeros(dim) + center, np.full(dim, float(radius)))


def polytope(A, b):
    return replace(cube(len(A[0])), A=np.array(A, dtype=float), b=np.array(b, dtype=float))


def with_norm(region, matrix, order, offset=0.0):
    norm = Norm(sparse.csr_array(matrix), np.zeros(matrix.shape[0]) + offset, order)
    return replace(region, norms=(*region.norms, norm))


def budget(dim, gamma):
    return with_norm(cube(dim), sparse.identity(dim) / gamma, 1)


def convex(dim, formula):
    w = _parameters(pyo.ConcreteModel(), dim)
    walker = Walker(w)
    program = walker.compile([(g, 0.0) for g in formula(w)])
    return replace(cube(dim), convex=(Convex(program, walker.values(), np.arange(dim)),))


REGIONS = {
    "interval": lambda: box([-0.7], [1.1]),
    "box": lambda: box([-1, 0.1], [0.5, 0.9]),
    "cube": lambda: cube(3),
    "disc": lambda: ball(2, 0.1, 0.8),
    "ball": lambda: ball(3),
    "ellipse": lambda: ellipsoid_region(np.zeros(2), np.array([[0.8, 0.3], [-0.4, 0.5]])),
    "cylinder": lambda: replace(cube(3), balls=(np.array([0, 2]),)),
    "polytope": lambda: polytope([[1, 2], [-1, 0.3], [0.2, -1]], [0.7, 0.6, 0.5]),
    "budget": lambda: budget(3, 1.5),
    "diamond": lambda: with_norm(cube(2), np.array([[1, 0.4], [-0.3, 1.2]]), 1, 0.1),
    "lens": lambda: with_norm(ball(2), np.diag([0.9, 1.3]), 2, 0.3),
    "convex": lambda: convex(2, lambda w: [w[0] ** 4 + pyo.exp(w[1]) + w[0] * w[1] / 9 - 1.5]),
}


def _parameters(m, count):
    m.w = pyo.Param(range(count), initialize=0.0, mutable=True, within=pyo.Reals)
    return list(m.w.values())


def _listed(result):
    return list(result) if isinstance(result, list | tuple) else [result]


def make(region, rows, equations=None, start=(), target=0.0):
    """The claim rows ≤ target, with no known maximiser. With states, formulas take (w, y)."""
    m = pyo.ConcreteModel()
    w = _parameters(m, len(region.center))
    m.y = pyo.Var(range(len(start)), initialize=dict(enumerate(start)) or None)
    y = list(m.y.values())
    walker = Walker(w)
    states = np.array([walker.slot(state) for state in y], dtype=int)
    F = walker.compile([(f, 0.0) for f in _listed(rows(w, y) if equations else rows(w))])
    h = walker.compile([(e, 0.0) for e in (_listed(equations(w, y)) if equations else ())])
    claim = Claim(
        F,
        h,
        walker.values(),
        np.arange(len(w)),
        states,
        region,
        np.zeros(F.size) + target,
        np.full(F.size, -np.inf),
        np.tile(region.inside, (F.size, 1)),
    )
    return replace(claim, values=values_at(claim, region.inside[None])[0])


def values_at(claim, t):
    """The value vector at each row of t, with the states from a plain Newton iteration."""
    values = np.tile(claim.values, (len(t), 1))
    values[:, claim.params] = geometry.point(claim.region, t)
    size = len(claim.states)
    if not size:
        return values
    h = Functions(claim.equations)
    rows, slots = h.jacobian_pattern()
    column = np.full(len(claim.values), size)
    column[claim.states] = np.arange(size)
    for _ in range(50):
        J = np.zeros((len(t), size, size + 1))
        np.add.at(J, (slice(None), rows, column[slots]), h.jacobian(values))
        step = np.linalg.solve(J[:, :, :size], h(values)[:, :, None])[:, :, 0]
        values[:, claim.states] -= step
        if (np.abs(step) <= 1e-11 * (1 + np.abs(values[:, claim.states]))).all():
            break
    return values


def evaluate(claim, t):
    """Each row at each row of t, by CasADi."""
    return Functions(claim.rows)(values_at(claim, np.atleast_2d(t)))


def inside(region, t):
    """Which rows of t are in the region, straight from its definition."""
    keep = (np.abs(t) <= 1).all(axis=1)
    for index in region.balls:
        keep &= np.linalg.norm(t[:, index], axis=1) <= 1
    if len(region.b):
        keep &= (t @ region.A.T <= region.b).all(axis=1)
    for norm in region.norms:
        keep &= np.linalg.norm(t @ norm.matrix.T + norm.offset, norm.order, axis=1) <= 1
    for part in region.convex:
        values = np.tile(part.values, (len(t), 1))
        values[:, part.slots] = geometry.point(region, t)
        keep &= (Functions(part.program)(values) <= 0).all(axis=1)
    return keep


def search(claim, samples=2000, rounds=24):
    """The largest value of each row and its place: a dense sample, then ever finer ones."""
    rng, region = np.random.default_rng(0), claim.region
    seen, where = np.full(claim.rows.size, -np.inf), claim.where.copy()
    t = rng.uniform(-1.1, 1.1, (samples, region.dim))
    for k in range(rounds):
        t = np.vstack([np.clip(t, -1, 1), region.inside])
        t = t[inside(region, t)]
        values = evaluate(claim, t)
        better = values.max(axis=0) > seen
        seen[better], where[better] = values.max(axis=0)[better], t[values.argmax(axis=0)][better]
        t = np.repeat(where, 100, axis=0)
        t += 0.2 * 0.55**k * rng.standard_normal(t.shape)
    return seen, where


def tight(claim, margin=MARGIN, **options):
    """The claim that each row is at most `margin` above the largest value found."""
    seen, where = search(claim, **options)
    return replace(claim, targets=seen + margin, seen=seen, where=where)


def of_problem(problem):
    """The claim of a problem from `examples.sip`, at its solution."""

    def numbered(entries):
        return dict(enumerate(entries, 1))

    x = numbered(problem.solution)
    shape = problem.set.at(x)
    if hasattr(shape, "radius"):
        region = ball(len(shape.center), np.array(shape.center), shape.radius)
    else:
        region = box(shape.lower, shape.upper)

    def written(formulas):
        return lambda w, y=(): [f(x, numbered(w), numbered(y), pyo) for f in formulas]

    rows = written([*problem.robust, *[problem.objective] * problem.worst_case])
    equations = written(problem.equations) if problem.equations else None
    return make(region, rows, equations, problem.state_start)


def reactor(adjustable):
    """The limits of the reactor and cooler, near its robust design."""

    def operation(w, y):
        return (y[5], y[6]) if adjustable else (95.0, 389.0)

    def equations(w, y):
        (k, U), (V, Q, T2, Tw, Fw), (F1, T1) = w, y[:5], operation(w, y)
        d1, d2 = T1 - Tw, T2 - 300
        rules = [F1 - 95 - 0.02 * (U - 1635), T1 - 388 + 2 * (k - 10)]
        return [
            0.9 * 45.36 - 3.204 * V * k * pyo.exp(-555.6 / T1),
            23260 * 0.9 * 45.36 - 45.36 * 167.4 * (T1 - 333) - Q,
            Q - 167.4 * F1 * (T1 - T2),
            Q - U * 7.7 * (d1 - d2) / (pyo.log(d1) - pyo.log(d2)),
            Q - 4.184 * Fw * (Tw - 300),
            *(rules if adjustable else []),
        ]

    def rows(w, y):
        (V, _, T2, Tw, _), (_, T1) = y[:5], operation(w, y)
        return [-V, V - 5.6, 311 - T2, T2 - 389, 301 - Tw, Tw - 355, T2 - T1, Tw - T1, T1 - 389]

    start = [5.3, 5.2e5, 356, 355, 2300] + [95, 388] * adjustable
    return make(box([9.5, 1553.25], [10.5, 1716.75]), rows, equations, start)


def pendulum(steps, dim):
    """A damped pendulum by the implicit Euler method, with its angle at each step as a row."""

    def equations(w, y):
        angle, speed, h = [1.0, *y[:steps]], [0.0, *y[steps:]], 3 / steps
        pull, drag, push = 1 + 0.1 * w[0], 0.3 + 0.05 * w[1 % dim], 0.05 * w[2 % dim]
        force = [push - pull * pyo.sin(a) - drag * s for a, s in zip(angle, speed)]
        return [angle[k + 1] - angle[k] - h * speed[k + 1] for k in range(steps)] + [
            speed[k + 1] - speed[k] - h * force[k + 1] for k in range(steps)
        ]

    return make(ball(dim), lambda w, y: [-a for a in y[:steps]], equations, [0.0] * 2 * steps)


def is_proved(claim, verdicts):
    return all(v.bound <= target < np.inf for v, target in zip(verdicts, claim.targets))


def exchange(claim, **options):
    """Raise the targets to each violation, as the solver does. Returns the claim and its verdicts.

    Each violation and each bound is checked on the way, by the search and by CasADi.
    """
    claim = tight(claim, **options)
    for _ in range(100):
        verdicts = prove(claim)
        for row, verdict in enumerate(verdicts):
            if verdict.violation is not None:
                assert inside(claim.region, verdict.violation[None])
                value = evaluate(claim, verdict.violation)[0, row]
                assert value > claim.targets[row] - 1e-12 * abs(value)
                claim.seen[row], claim.where[row] = value, verdict.violation
                claim.targets[row] = value + MARGIN
            assert verdict.bound >= claim.seen[row]
        if all(verdict.violation is None for verdict in verdicts):
            break
    return claim, verdicts


def random_formula(rng, leaves, depth):
    """An expression that is defined everywhere."""
    if depth == 0:
        return rng.uniform(-1.5, 1.5) * rng.choice(leaves) + rng.uniform(-0.5, 0.5)
    a, b = (random_formula(rng, leaves, d) for d in (depth - 1, rng.randrange(depth)))
    return rng.choice(
        [
            lambda: a + b,
            lambda: a * b,
            lambda: a / (1 + b**2),
            lambda: pyo.sin(2 * a) - b,
            lambda: pyo.exp(-(a**2)) + b,
            lambda: pyo.tanh(a) * b,
            lambda: pyo.log(1 + a**2) - b**2,
            lambda: pyo.sqrt(0.1 + a**2) + b,
            lambda: abs(a) + pyo.atan(b),
            lambda: (2 + pyo.cos(a)) ** pyo.sin(b),
        ]
    )()


def folded(region, count, row, centers, halves):
    """`count` rows, each on its own copies `centers[k] + halves[k] t` of the coordinates."""
    dim = region.dim
    columns = np.tile(np.arange(dim), count)
    entries = np.ravel(halves), columns, np.arange(count * dim + 1)
    center, half = np.ravel(centers), np.ravel(halves)
    matrix = sparse.csr_array(entries, shape=(count * dim, dim))
    tall = replace(region, center=center, matrix=matrix, lower=center - half, upper=center + half)
    return make(tall, lambda w: [row(k, w[k * dim : (k + 1) * dim]) for k in range(count)])


def rim(region, count, seed=0):
    t = np.random.default_rng(seed).normal(size=(count, region.dim))
    return (
        t / np.linalg.norm(t, axis=1, keepdims=True) * (1 - 1e-15) if region.balls else np.sign(t)
    )


def springs(count, steps):
    """A short rope by the implicit Euler method, pulled sideways; the stiffnesses lie in a ball."""

    def equations(w, y):
        h, residuals = 0.4, []
        rest = np.array([[0.0, -1.3 * (i + 1)] for i in range(count)], dtype=object)
        places = [rest, rest, *np.reshape(np.array(y, dtype=object), (steps, count, 2))]
        for k in range(steps):
            before, last, now = places[k : k + 3]
            spans = now - np.vstack([[0.05 * (k + 1) ** 2, 0.0], now[:-1]])
            pulls = [
                (10 + w[i]) * (1 - 1 / pyo.sqrt(s[0] ** 2 + s[1] ** 2)) * s
                for i, s in enumerate(spans)
            ]
            forces = np.array([*pulls[1:], [0.0, -3.0]], dtype=object) - np.array(
                pulls, dtype=object
            )
            residuals += list(np.ravel(now - 2 * last + before - h * h * forces))
        return residuals

    start = [v for _ in range(steps) for i in range(count) for v in (0.0, -1.3 * (i + 1))]
    return make(ball(count, radius=1.5), lambda w, y: [y[-2], -y[-2], y[-1]], equations, start)


def at_worst(claim):
    """The claim with targets just above the maxima, which steepest ascent finds on a ball."""
    dim, where = claim.region.dim, rim(claim.region, claim.rows.size)
    for row in range(claim.rows.size):
        for _ in range(25):
            values = evaluate(claim, where[row] + 1e-5 * np.vstack([np.eye(dim), -np.eye(dim)]))
            slope = values[:dim, row] - values[dim:, row]
            where[row] = slope / np.linalg.norm(slope)
    seen = np.diagonal(evaluate(claim, where))
    return replace(claim, targets=seen + 1e-8, seen=seen, where=where)
