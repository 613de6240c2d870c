"""Make one of Pyomo's own pyomo.dae examples robust, without editing it.

The feedback controller of Pyomo's sensitivity toolbox steers x′ = a x + u from x(0) = 5, and
weighs the effort against ½ H x(T)². It has no limit on its state, so one is set from outside: a
bound on x(T). A slower decay than the nominal a = −0.2 would break that bound.
"""

import pyomo.environ as pyo

import pyomo_robust as ro


def nominal_model(elements: int = 15, limit: float | None = 0.05) -> pyo.ConcreteModel:
    """Pyomo's model, discretised, with x(T) ≤ `limit` unless that is None."""
    from pyomo.contrib.sensitivity_toolbox.examples.feedbackController import create_model

    m = create_model()
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=2)
    m.x[m.T].setub(limit)
    return m


def build(elements: int = 15, limit: float | None = 0.05) -> pyo.ConcreteModel:
    """The control with the least worst-case cost, for errors of 10% in a and in H."""
    m = nominal_model(elements, limit)
    ro.robustify(m, ro.Box([m.a, m.H], relative=0.1), decisions=m.u, objective="worst_case")
    return m
