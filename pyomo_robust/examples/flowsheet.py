"""Design an IDAES flowsheet for a feed and a reaction rate that are uncertain.

Ethyl acetate and sodium hydroxide pass a heater and two stirred tanks. Heat speeds the reaction
and so saves volume, but it costs money and the product must not get too warm. This needs the
extra `idaes`, and none of IDAES's binaries.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

import pyomo_robust as ro
from pyomo_robust.subsolvers import choose

FEED = {"H2O": 55388.0, "NaOH": 100.0, "EthylAcetate": 100.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}
CONVERSION = 0.95
WARMEST = 315.0  # K


def nominal_model() -> pyo.ConcreteModel:
    """The flowsheet with its `decisions` free, and its states solved for their start values."""
    m = _units()
    inlet, outlet = m.fs.heater.inlet, m.fs.second.outlet
    inlet.flow_vol.fix(1e-3)
    inlet.temperature.fix(298.15)
    inlet.pressure.fix(101325.0)
    for component, concentration in FEED.items():
        inlet.conc_mol_comp[0, component].fix(concentration)
    _initialise(m)

    duty, *volumes = decisions(m)
    duty.bounds = (0, 2e5)
    for volume in volumes:
        volume.bounds = (1e-4, 2e-2)
    left = outlet.conc_mol_comp[0, "EthylAcetate"] / inlet.conc_mol_comp[0, "EthylAcetate"]
    m.fs.conversion = pyo.Constraint(expr=1 - left >= CONVERSION)
    m.fs.warmest = pyo.Constraint(expr=outlet.temperature[0] <= WARMEST)
    # A year's cost: 100 for a tank of one litre, with economy of scale, and 3 for a kilowatt.
    m.fs.cost = pyo.Objective(expr=sum(100 * (1e3 * v) ** 0.8 for v in volumes) + 3e-3 * duty)
    return m


def build() -> pyo.ConcreteModel:
    """The flowsheet, made safe for errors of 3 K in the feed and 10% in the rate."""
    m = nominal_model()
    temperature, rate = uncertain(m)
    box = ro.Box([temperature, rate], half_width=[3.0, 0.1 * pyo.value(rate)])
    ro.robustify(m, box, decisions=decisions(m))
    return m


def decisions(m: Any) -> list[Any]:
    """The heater's duty in W, and the tanks' volumes in m³."""
    return [m.fs.heater.heat_duty[0], m.fs.first.volume[0], m.fs.second.volume[0]]


def uncertain(m: Any) -> list[Any]:
    """The feed's temperature, and the reaction's pre-exponential factor."""
    return [m.fs.heater.inlet.temperature[0], m.fs.reactions.arrhenius]


def _units() -> pyo.ConcreteModel:
    try:
        from idaes.core import FlowsheetBlock
        from idaes.models.properties.examples import saponification_reactions as reactions
        from idaes.models.properties.examples import saponification_thermo as thermo
        from idaes.models.unit_models import CSTR, Heater
    except ImportError as error:
        raise ImportError("This example needs `pip install 'pyomo-robust[idaes]'`.") from error

    m = pyo.ConcreteModel("saponification")
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = thermo.SaponificationParameterBlock()
    fs.reactions = reactions.SaponificationReactionParameterBlock(property_package=fs.properties)
    tank = {
        "property_package": fs.properties,
        "reaction_package": fs.reactions,
        "has_heat_of_reaction": True,
    }
    fs.heater = Heater(property_package=fs.properties)
    fs.first = CSTR(**tank)
    fs.second = CSTR(**tank)
    fs.warm_feed = Arc(source=fs.heater.outlet, destination=fs.first.inlet)
    fs.transfer = Arc(source=fs.first.outlet, destination=fs.second.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    return m


def _initialise(m: Any) -> None:
    """Simulate a first design. IDAES's own routine would need an Ipopt executable."""
    feed = m.fs.heater.inlet
    ports = [m.fs.heater.outlet, m.fs.first.inlet, m.fs.first.outlet]
    for port in [*ports, m.fs.second.inlet, m.fs.second.outlet]:
        for name, member in port.vars.items():
            for index, variable in member.items():
                variable.set_value(feed.vars[name][index].value)
    for variable, start in zip(decisions(m), (2e4, 3e-3, 3e-3)):
        variable.fix(start)
    outcome = choose("scbp_ipopt").solve(m)
    if not outcome.usable:
        raise ArithmeticError(f"The flowsheet could not be initialised. {outcome.message}")
    for variable in decisions(m):
        variable.unfix()
