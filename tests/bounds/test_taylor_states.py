"""Taylor models of the states, against Newton's method and closed forms."""

import io
import random
import time
from dataclasses import replace

import numpy as np
import pytest
from proof_claims import (
    MARGIN,
    REGIONS,
    at_worst,
    ball,
    box,
    cube,
    evaluate,
    inside,
    is_proved,
    make,
    pendulum,
    random_formula,
    rim,
    search,
    springs,
    tight,
    values_at,
)
from pyomo.environ import cos, exp, log, sin, sqrt
from scipy import sparse

from pyomo_robust.arithmetic import monomials
from pyomo_robust.bounds import budget, proof
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.proof import prove
from pyomo_robust.bounds.states.elimination import Elimination
from pyomo_robust.bounds.taylor import by_inverse, elements, linearization, links
from pyomo_robust.bounds.taylor import proof as taylor
from pyomo_robust.bounds.taylor.by_dominance import ByDominance
from pyomo_robust.bounds.taylor.by_inverse import ByInverse
from pyomo_robust.bounds.taylor.expansion import Expansion
from pyomo_robust.bounds.taylor.factors import Factors
from pyomo_robust.bounds.taylor.patch import Patch


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def by_models(claim, work=budget.WORK):
    """The verdicts of the Taylor models alone, however small the system."""
    found = Elimination.of(claim, with_affine=False)
    return taylor.through_states(found, np.arange(claim.rows.size), Budget(work))


def enclosure(claim, order, theorem=ByInverse, patch=None, guess=None):
    """The equations, and one enclosure of all rows."""
    rows, work = np.arange(claim.rows.size), Budget()
    found = taylor.search_of(Elimination.of(claim, with_affine=False), rows, work)
    equations, patch = found.goal.equations, patch or Patch.whole(claim.region)
    start = found.reference if guess is None else guess
    expansion = Expansion(
        equations, patch, linearization.solve(equations, patch.center, start, work)
    )
    expansion.raise_order(order, work)
    residuals = expansion.residuals(rows, work)
    if theorem is ByDominance:
        return equations, ByDominance.of(expansion, work).enclose(residuals, rows, work)
    return equations, ByInverse(expansion, work).enclose(residuals, rows, 0 * rows, work)


def check_models(claim, found):
    """The largest share of its error bound that a row's true error takes, which is at most one."""
    t = np.vstack([rim(claim.region, 40), 0.3 * rim(claim.region, 10, 1)])
    rows, sizes = found.rows, np.linalg.norm(t, 2 if claim.region.balls else np.inf, axis=1)
    errors = np.abs(evaluate(claim, t) - rows.space.monomials(t) @ rows.coefficients.T)
    allowed = rows.noise + rows.tail * sizes[:, None] ** (2 * found.is_smooth) + 1e-13
    assert (errors <= allowed).all()
    return (errors / allowed).max()


def heated_rod(nodes, source=lambda w, k: 0.0):
    def equations(w, y):
        T = [1.0, *y, 1.0]
        return [
            w[0] * (2 * T[k] - T[k - 1] - T[k + 1])
            + (T[k] ** 4 - 6 * w[1] - source(w, k)) / nodes**2
            for k in range(1, nodes + 1)
        ]

    return make(box([0.9, 0.9], [1.1, 1.1]), lambda w, y: y[::50], equations, [1.2] * nodes)


@pytest.fixture(scope="module")
def rope():
    return at_worst(springs(6, 5))


@pytest.mark.parametrize("seed", range(10))
def test_the_models_hold_what_newtons_method_finds(seed):
    rng = random.Random(seed)
    region = (ball(3, 0.1, 0.12), box([-0.1, 0.2], [0.1, 0.35]))[seed % 2]

    def equations(w, y):
        return [
            y[0] + 0.3 * sin(y[0] + y[1]) - 0.5 * random_formula(rng, w, 1),
            y[1] * (3 + w[0]) - 0.5 * cos(y[0]) - w[-1] + 0.1 * random_formula(rng, [*w, y[0]], 2),
            y[2] - y[0] / (2 + y[1] ** 2) + w[0],
        ]

    def rows(w, y):
        return [*y, random_formula(rng, y, 1) + random_formula(rng, [*w, *y], 2)]

    claim = make(region, rows, equations, [0, 0, 0])
    for order in (1, 2, 5):
        check_models(claim, enclosure(claim, order)[1])


@pytest.mark.parametrize("theorem", [ByInverse, ByDominance])
@pytest.mark.parametrize("order", [2, 6])
def test_both_theorems_hold_the_states_and_are_tight(theorem, order):
    claim = heated_rod(60)
    equations, found = enclosure(claim, order, theorem)
    assert check_models(claim, found) > 0.05
    for t in rim(claim.region, 4):
        states = values_at(claim, t[None])[0, claim.states[equations.kept]]
        inputs = equations.inputs_at(t, states)[:, equations.deciding]
        lower, upper = found.tube.at(t)
        assert (lower <= inputs[1] + 1e-13).all() and (inputs[0] <= upper + 1e-13).all()


def test_local_series_and_pieces_keep_the_models_true(rope, monkeypatch):
    plain = enclosure(rope, 4)[1]
    monkeypatch.setattr(elements, "MANY_PRODUCTS", 0)
    monkeypatch.setattr(elements, "PIECE", 20_000)
    refined = enclosure(rope, 4)[1]
    check_models(rope, refined)
    assert (refined.rows.tail < 0.7 * plain.rows.tail).all()


def test_peaks_and_a_sketch_of_the_slopes_keep_the_models_true(rope, monkeypatch):
    plain = enclosure(rope, 5)[1]
    for module in (monomials, by_inverse):
        monkeypatch.setattr(module, "MANY_PRODUCTS", 0)
    refined = enclosure(rope, 5)[1]
    check_models(rope, refined)
    assert (refined.rows.tail < plain.rows.tail).all()


def test_steps_on_the_new_block_alone_give_the_same_models(rope, monkeypatch):
    plain = enclosure(rope, 5)[1]
    monkeypatch.setattr("pyomo_robust.bounds.taylor.expansion.MANY_PRODUCTS", 0)
    monkeypatch.setattr("pyomo_robust.bounds.taylor.expansion.WIDTH", 30)
    monkeypatch.setattr(elements, "PIECE", 20_000)
    rows = enclosure(rope, 5)[1].rows
    assert rows.coefficients == pytest.approx(plain.rows.coefficients, abs=1e-13)
    assert rows.error == pytest.approx(plain.rows.error, rel=1e-4)


def test_a_rope_is_proved_at_its_worst_cases(rope):
    verdicts = prove(rope, thorough=True)
    assert is_proved(rope, verdicts) and ([v.bound for v in verdicts] >= rope.seen).all()
    false = replace(rope, targets=rope.seen - 1e-7)
    for row, verdict in enumerate(prove(false, thorough=True)):
        assert inside(rope.region, verdict.violation[None])
        assert evaluate(rope, verdict.violation)[0, row] > false.targets[row]


def test_a_proof_that_runs_out_of_work_keeps_its_bound(rope):
    gaps = np.array([v.bound for v in by_models(rope, 3e6)]) - rope.targets
    assert 0 < gaps.max() < 0.01


@pytest.mark.parametrize("kind", ["box", "disc", "polytope", "budget", "convex"])
def test_each_kind_of_region(kind):
    def equations(w, y):
        return [y[0] + 0.1 * y[0] ** 3 - w[0] - 0.2 * y[1], y[1] * (4 + w[0]) - cos(y[0]) - w[-1]]

    def rows(w, y):
        return [y[0] + y[1], y[0] * y[1] - w[1], -((y[0] - 0.2) ** 2) - (w[1] - 0.3) ** 2]

    claim = tight(make(REGIONS[kind](), rows, equations, [0, 0]), 1e-4, samples=400)
    verdicts = by_models(claim)
    assert is_proved(claim, verdicts) and ([v.bound for v in verdicts] >= claim.seen).all()
    false = replace(claim, targets=claim.seen - MARGIN)
    for row, verdict in enumerate(by_models(false)):
        assert inside(claim.region, verdict.violation[None])
        assert evaluate(claim, verdict.violation)[0, row] > false.targets[row]


@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_spike_among_a_thousand_states_is_not_missed(width):
    def spike(w, k):
        return 4000 * exp(-(((w[1] - 0.93217) / width) ** 2)) if k == 500 else 0.0

    claim = heated_rod(1000, spike)
    claim = replace(claim, targets=np.full(claim.rows.size, 1.47))
    verdict = prove(claim, thorough=width < 1e-3)[10]
    assert verdict.bound > 1.47 and abs(verdict.violation[1] + 0.6783) < 20 * width
    smooth = heated_rod(1000)
    assert prove(replace(smooth, targets=claim.targets))[10].bound <= 1.47


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    def equations(w, y):
        first, second = y[0] / scale, y[1] * scale
        return [scale * (first + 0.2 * first**3 - w[0]), (second - exp(first * w[1])) / scale]

    claim = make(
        box([0.5, 0.2], [0.8, 0.5]), lambda w, y: [y[0], y[1]], equations, [0.6 * scale, 1 / scale]
    )
    top = evaluate(claim, np.ones(2))[0]
    true = replace(claim, targets=top * (1 + 1e-8))
    assert is_proved(true, by_models(true))
    assert all(v.violation is not None for v in by_models(replace(claim, targets=top * (1 - 1e-8))))


@pytest.mark.parametrize("sides", [1, 1500])
def test_factors_solve_and_invert(sides):
    rng, size = np.random.default_rng(0), 301
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.03)
    matrix = (matrix + 4 * np.eye(size)[rng.permutation(size)]) * 10.0 ** rng.integers(
        -6, 6, (size, 1)
    )
    factors, expected = Factors(sparse.csr_array(matrix)), rng.normal(size=(size, sides))
    assert np.abs(factors.solve(matrix @ expected) - expected).max() < 1e-9
    assert np.abs(factors.inverse() @ matrix - np.eye(size)).max() < 1e-10


def test_explicit_states_are_substituted():
    equations, _ = enclosure(pendulum(30, 2), 3)
    assert equations.size == 60  # the drag makes the speeds enter a product

    def rates(w, y):
        return [
            y[1] + y[0] ** 3 - w[0],
            y[2] - 2 * y[0],
            y[1] - y[2] - 0.1 * y[0],
            y[3] - y[1] - y[2],
        ]

    claim = make(box([0], [0.5]), lambda w, y: y[3], rates, [0] * 4)
    equations, found = enclosure(claim, 6)
    assert equations.size == 1 and check_models(claim, found)


@pytest.mark.parametrize("written", [lambda a, b: log(a / b), lambda a, b: log(a) - log(b)])
def test_a_logarithmic_mean_through_equal_differences(written):
    def equations(w, y):
        return [y[0] - w[0], y[1] - 3 * (y[0] - w[1]) / written(y[0], w[1]) + 0.01 * y[1] ** 2]

    claim = make(box([9, 9.5], [11, 12]), lambda w, y: y[1], equations, [10, 25])
    mean = 3 / np.log(12 / 11)
    top = (np.sqrt(1 + 0.04 * mean) - 1) / 0.02
    (verdict,) = by_models(replace(claim, targets=np.array([top + MARGIN])))
    assert top <= verdict.bound <= top + MARGIN


def test_a_trace_species_that_spans_decades():
    def equations(w, y):
        return [log(y[0] * y[1]) + 40 - 6 * w[0], y[1] + y[0] - 2 - 0.1 * w[1]]

    claim = make(cube(2), lambda w, y: [1e15 * y[0], -y[0]], equations, [2e-18, 2])
    top = 1e15 * np.exp(-34) / 1.9
    claim = replace(claim, targets=np.array([top + MARGIN, 1e-12]))
    verdicts = by_models(claim)
    assert is_proved(claim, verdicts) and verdicts[0].bound >= top


def test_a_smooth_switch_inside_the_set():
    def equations(w, y):
        return [y[1] - 0.5 * (y[0] + sqrt(y[0] ** 2 + 1e-8)), y[0] + 0.3 * y[1] - w[0] - 0.1 * w[1]]

    claim = make(cube(2), lambda w, y: [y[1], -y[1] - 0.1], equations, [0.1, 0.1])
    claim = replace(claim, targets=np.array([1.1 / 1.3 + MARGIN, 0.0]))
    assert is_proved(claim, by_models(claim))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_branch_is_that_of_the_reference(sign):
    claim = make(cube(1), lambda w, y: y[0], lambda w, y: y[0] ** 2 - w[0] - 1.05, [sign])
    top = 2.05**0.5 if sign > 0 else -(0.05**0.5)
    (verdict,) = by_models(replace(claim, targets=np.array([top + MARGIN])))
    assert top <= verdict.bound <= top + MARGIN and verdict.cells > 1


def test_tubes_on_different_branches_are_noticed():
    claim = make(cube(1), lambda w, y: y[0], lambda w, y: y[0] ** 2 - w[0] - 9, [3])
    left, right = (Patch(np.array([center]), np.array([0.5])) for center in (-0.5, 0.5))

    def linked(signs, reference):
        found = [
            enclosure(claim, 3, ByInverse, p, np.array([3.0 * s]))
            for p, s in zip((left, right), signs)
        ]
        tubes = [part.tube for _, part in found]
        return links.are_one_branch(
            found[0][0], tubes, np.zeros(1), np.array([reference]), Budget()
        )

    assert linked((1, 1), 3.0) and linked((-1, -1), -3.0)
    assert not linked((1, -1), 3.0) and not linked((-1, -1), 3.0)


def test_a_fold_is_never_proved():
    # The lower branch ends at w = 0.385, and the upper one would satisfy the row.
    claim = make(cube(1), lambda w, y: y[0] - 9, lambda w, y: y[0] ** 3 - y[0] - w[0], [-1])
    (verdict,) = by_models(claim, 2e7)
    assert verdict.bound == np.inf and (verdict.reason or verdict.undefined > 0.38)


def test_the_deadline_is_read_often(rope, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    verdicts = prove(rope, deadline=30, thorough=True)
    assert all("time limit" in v.reason for v in verdicts) and next(clock) < 40


@pytest.mark.parametrize(("thorough", "is_terminal"), [(True, True), (True, False), (False, True)])
def test_a_thorough_proof_shows_its_progress_on_a_terminal(monkeypatch, thorough, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(proof, "PATIENCE", 0)
    prove(pendulum(10, 2), thorough=thorough)
    assert ("Proving" in screen.getvalue()) == (thorough and is_terminal)


def test_a_long_pendulum_is_proved_by_default():
    claim = pendulum(260, 3)
    claim = replace(
        claim, rows=claim.rows.select([259]), targets=np.zeros(1), where=claim.where[:1]
    )
    seen, _ = search(replace(claim, seen=claim.seen[:1]), samples=20, rounds=1)
    (verdict,) = prove(replace(claim, targets=seen + 0.05, seen=seen))
    assert seen <= verdict.bound <= seen + 0.05
