"""Steer an elastic rope whose springs are uncertain.

The problem is that of Houska & Diehl (Math. Program. 2012, section 5.1). Point masses in the plane
hang from one another by springs. The top one is pushed sideways with an acceleration u that is
constant on each of ten seconds. At the end, the bottom one must have covered 5 m and move at no
more than 1 m/s, for the least Σu².

Run it with `python -m pyomo_robust.examples.rope`. With `--prove` it also proves that both limits
hold for all stiffnesses, which the paper leaves a conjecture.
"""

import argparse
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_robust as ro

SECONDS = 10
DISTANCE = 5.0
SPEED = 1.0
GRAVITY = 9.81
STIFFNESS = 10.0  # of a piece of rope 1 m long
LENGTH = 10.0  # without load
WEIGHT = 10.0  # the total of the masses, by default


@dataclass(frozen=True)
class Rope:
    """The rope cut into `springs` pieces, each with `mass` at its lower end."""

    springs: int
    mass: float

    @classmethod
    def cut(cls, springs: int, mass: float | None) -> "Rope":
        """The rope, with `WEIGHT` shared out evenly unless a mass is given."""
        if springs < 1 or (mass is not None and not mass > 0):
            raise ValueError("The rope needs at least one spring, and a positive mass.")
        return cls(springs, WEIGHT / springs if mass is None else mass)

    @property
    def rest_length(self) -> float:
        return LENGTH / self.springs

    def stiffness(self, w: Any) -> Any:
        """A shorter piece of the same rope is stiffer."""
        return self.springs / LENGTH * (STIFFNESS + w)

    def resting_height(self, i: int) -> float:
        """The height of mass i at rest, for w = 0: each spring carries all the masses below it."""
        carried = sum(self.springs - k for k in range(i))
        return -i * self.rest_length - carried * self.mass * GRAVITY / self.stiffness(0.0)


def nominal_model(
    springs: int = 10,
    elements: int = 20,
    points: int = 3,
    mass: float | None = None,
    scheme: str = "collocation",
    path_limit: float | None = None,
) -> pyo.ConcreteModel:
    """The rope as an ordinary pyomo.dae model, for any nonlinear solver.

    Args:
        springs: The number of springs, and of uncertain parameters.
        elements: The number of finite elements, at least one for each second.
        points: The number of Radau points in each element.
        mass: Of each point. The default is 10 / springs.
        scheme: "collocation", or "finite_difference" for the backward Euler method.
        path_limit: A limit on the last mass's horizontal speed at every time point.
    """
    m = _dynamics(Rope.cut(springs, mass), elements)
    _add_limits(m, pyo.Constraint, path_limit)
    _discretise(m, scheme, elements, points)
    return m


def build(
    springs: int = 10,
    elements: int = 20,
    points: int = 3,
    mass: float | None = None,
    scheme: str = "collocation",
    path_limit: float | None = None,
    lambda_bar: Any = None,
) -> pyo.ConcreteModel:
    """The same model as `nominal_model`, with limits that hold for all ‖w‖₂ ≤ 1."""
    m = _dynamics(Rope.cut(springs, mass), elements)
    m.decisions = ro.Decisions(m.u)
    ball = ro.Ball(m.w, radius=1)
    robust = partial(ro.RobustConstraint, uncertainty=ball, lambda_bar=lambda_bar)
    _add_limits(m, robust, path_limit)
    _discretise(m, scheme, elements, points)
    return m


def _dynamics(rope: Rope, elements: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("rope")
    m.t = dae.ContinuousSet(initialize=_grid(elements))
    m.masses = pyo.RangeSet(0, rope.springs)
    m.springs = pyo.RangeSet(rope.springs)
    m.axes = pyo.Set(initialize=["x", "y"])
    m.w = pyo.Param(m.springs, initialize=0.0, mutable=True)
    m.u = pyo.Var(range(SECONDS), initialize=0.0)

    heights = [rope.resting_height(i) for i in m.masses]
    states = (m.t, m.masses, m.axes)
    m.position = pyo.Var(*states, initialize=lambda m, t, i, a: heights[i] if a == "y" else 0.0)
    m.velocity = pyo.Var(*states, initialize=0.0)
    m.position_rate = dae.DerivativeVar(m.position, wrt=m.t, initialize=0.0)
    m.velocity_rate = dae.DerivativeVar(m.velocity, wrt=m.t, initialize=0.0)
    m.position[0, :, :].fix()
    m.velocity[0, :, :].fix()

    m.motion = pyo.Constraint(*states, rule=_motion)
    m.newton = pyo.Constraint(*states, rule=partial(_newton, rope))
    m.cost = pyo.Objective(expr=sum(u**2 for u in m.u.values()))
    return m


def _motion(m: Any, t: float, i: int, axis: str) -> Any:
    if t == 0:
        return pyo.Constraint.Skip
    return m.position_rate[t, i, axis] == m.velocity[t, i, axis]


def _newton(rope: Rope, m: Any, t: float, i: int, axis: str) -> Any:
    if t == 0:
        return pyo.Constraint.Skip
    if i == 0:
        # A point at the end of a second belongs to the element on its left.
        return m.velocity_rate[t, 0, axis] == (m.u[math.ceil(t) - 1] if axis == "x" else 0)
    force = -_tension(rope, m, t, i, axis)
    if i < rope.springs:
        force += _tension(rope, m, t, i + 1, axis)
    return m.velocity_rate[t, i, axis] == force / rope.mass - (GRAVITY if axis == "y" else 0)


def _tension(rope: Rope, m: Any, t: float, spring: int, axis: str) -> Any:
    """The force with which a spring pulls the mass above it."""
    span = {a: m.position[t, spring, a] - m.position[t, spring - 1, a] for a in ("x", "y")}
    length = pyo.sqrt(span["x"] ** 2 + span["y"] ** 2)
    return rope.stiffness(m.w[spring]) * (1 - rope.rest_length / length) * span[axis]


def _add_limits(m: Any, constraint: Callable[..., Any], path_limit: float | None) -> None:
    last = m.masses.last()
    m.reach = constraint(expr=m.position[SECONDS, last, "x"] >= DISTANCE)
    m.speed = constraint(expr=m.velocity[SECONDS, last, "x"] <= SPEED)
    if path_limit is not None:
        m.path = constraint(m.t, rule=partial(_path, path_limit))


def _path(limit: float, m: Any, t: float) -> Any:
    return m.velocity[t, m.masses.last(), "x"] <= limit if t > 0 else pyo.Constraint.Skip


def _grid(elements: int) -> list[float]:
    """The ends of the elements. Each whole second is one, because the control jumps there."""
    if elements < SECONDS:
        raise ValueError(f"The rope needs at least {SECONDS} elements, one for each control.")
    counts = [len(range(second, elements, SECONDS)) for second in range(SECONDS)]
    return [0, *(second + (k + 1) / n for second, n in enumerate(counts) for k in range(n))]


def _discretise(m: Any, scheme: str, elements: int, points: int) -> None:
    schemes: dict[str, dict[str, Any]] = {
        "collocation": {"scheme": "LAGRANGE-RADAU", "ncp": points},
        "finite_difference": {"scheme": "BACKWARD"},
    }
    if scheme not in schemes:
        raise ValueError(f"The scheme '{scheme}' is unknown. Use one of {list(schemes)}.")
    pyo.TransformationFactory(f"dae.{scheme}").apply_to(m, nfe=elements, **schemes[scheme])


@dataclass(frozen=True)
class Trajectory:
    """`positions[k, i]` and `velocities[k, i]` are the (x, y) of mass i at `times[k]`."""

    times: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray

    @property
    def reach(self) -> float:
        """How far the last mass has come at the end."""
        return float(self.positions[-1, -1, 0])

    @property
    def speed(self) -> float:
        """Its horizontal speed at the end."""
        return float(self.velocities[-1, -1, 0])


def simulate(
    controls: Sequence[float],
    w: Sequence[float] = (0.0,) * 10,
    mass: float | None = None,
    frames: int = 10,
    tolerance: float = 1e-9,
) -> Trajectory:
    """Integrate the rope with SciPy, as a check that owes nothing to Pyomo or to the grid.

    Args:
        controls: The ten accelerations.
        w: One deviation for each spring.
        mass: As for `nominal_model`.
        frames: How many time points to return for each second.
        tolerance: Of the integrator.
    """
    from scipy.integrate import solve_ivp

    if len(controls) != SECONDS:
        raise ValueError(f"The rope needs {SECONDS} controls, not {len(controls)}.")
    rope = Rope.cut(len(w), mass)
    start = np.zeros((2, rope.springs + 1, 2))
    start[0, :, 1] = [rope.resting_height(i) for i in range(rope.springs + 1)]
    times = np.linspace(0, 1, frames + 1)[1:]
    states = [start.ravel()]
    for u in controls:  # one call a second, so that no step crosses a jump
        rates = partial(_rates, rope, rope.stiffness(np.asarray(w, dtype=float)), u)
        run = solve_ivp(rates, (0, 1), states[-1], "DOP853", times, rtol=tolerance, atol=tolerance)
        if not run.success:
            raise ArithmeticError(f"The rope could not be integrated: {run.message}")
        states += list(run.y.T)
    history = np.reshape(states, (-1, *start.shape))
    return Trajectory(np.linspace(0, SECONDS, len(states)), history[:, 0], history[:, 1])


def _rates(rope: Rope, stiffness: np.ndarray, u: float, t: float, state: np.ndarray) -> np.ndarray:
    positions, velocities = state.reshape(2, -1, 2)
    spans = np.diff(positions, axis=0)
    lengths = np.hypot(*spans.T)
    pulls = (stiffness * (lengths - rope.rest_length) / lengths)[:, None] * spans
    accelerations = np.diff(pulls, axis=0, append=0) / rope.mass - (0, GRAVITY)
    return np.concatenate([velocities.ravel(), (u, 0), accelerations.ravel()])


def main(arguments: Sequence[str] | None = None) -> None:
    """Solve the robust rope, and print the log, the cost and both worst cases."""
    parser = argparse.ArgumentParser(description="Steer a rope whose springs are uncertain.")
    parser.add_argument("--lambda-bar", type=float, help="a curvature bound (default: none needed)")
    parser.add_argument("--elements", type=int, default=20, help="finite elements (default: 20)")
    parser.add_argument("--mass", type=float, help="of each of the ten points (default: 1)")
    parser.add_argument("--prove", action="store_true", help="take the time to prove both limits")
    options = parser.parse_args(arguments)
    try:
        m = build(elements=options.elements, mass=options.mass, lambda_bar=options.lambda_bar)
    except ValueError as error:
        parser.error(str(error))
    guarantee = "proved" if options.prove else "auto"
    results = pyo.SolverFactory("scbp").solve(m, tee=True, guarantee=guarantee)
    if not pyo.check_optimal_termination(results):
        raise SystemExit(f"The rope was not solved: {results.solver.message}")
    print(f"\nRobust cost: {pyo.value(m.cost):.7f}")
    for limit in (m.reach, m.speed):
        found = results.robust[limit]
        value = round(found.value, 7) + 0.0  # to the digits of the cost, and never -0
        print(f"Worst case of {limit.name}: value {value:g} ({found.guarantee}), at")
        print(f"  w = {_vector(found.worst_case, m.w)}")


def _vector(point: Mapping[Any, float], w: Any) -> str:
    return "[" + ", ".join(f"{point[entry]:.3f}" for entry in w.values()) + "]"


if __name__ == "__main__":
    main()
