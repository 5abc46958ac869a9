"""Seeded grids of pandapower and pypowsybl, with every kind of element and some out of service."""

from itertools import pairwise

import numpy as np
import pandas as pd


def random_net(seed):
    """A 110 kV ring that feeds 20 kV and 10 kV, with gaps in the indices."""
    import pandapower as pp

    rng = np.random.default_rng(seed)
    between, pick = rng.uniform, lambda options: options[rng.integers(len(options))]

    def on():
        return {"in_service": bool(rng.random() > 0.25)}

    net = pp.create_empty_network(sn_mva=pick([0.1, 1, 10, 100]), f_hz=pick([50, 60]))
    indices = iter(rng.permutation(40).tolist())
    high, medium, low = (
        [
            pp.create_bus(net, kv, index=next(indices), min_vm_pu=0.8, max_vm_pu=1.2)
            for _ in range(n)
        ]
        for kv, n in ((110, 5), (20, 6), (10, 2))
    )
    pp.create_ext_grid(net, high[1], in_service=False)
    pp.create_ext_grid(net, high[0], between(1.0, 1.03), between(-20, 20), index=3)

    def line(a, b, km, **more):
        ohms = between(0.1, 0.2), between(0.2, 0.4)
        return pp.create_line_from_parameters(
            net, a, b, km, *ohms, between(0, 100), 0.6, g_us_per_km=pick([0, 1.0]),
            parallel=pick([1, 2]), max_loading_percent=500, **more,
        )  # fmt: skip

    for a, b in pairwise(high):
        line(a, b, between(5, 20))
    ring = line(high[-1], high[0], 15, **on())
    pp.create_switch(net, high[0], ring, "l", closed=pick([True, False]))
    for a, b in pairwise(medium[:4]):
        line(a, b, between(0.5, 2), **(on() if b == medium[3] else {}))
    pp.create_switch(
        net, medium[1], medium[4], "b", closed=rng.random() > 0.2, z_ohm=pick([0, 0.1])
    )
    pp.create_impedance(net, medium[2], medium[5], 0.01, 0.03, 10, **on())
    line(low[0], low[1], 0.5)
    shift = pick([0, 150])

    def tap(sides):
        return {
            "tap_side": pick(sides), "tap_pos": int(rng.integers(-2, 3)), "tap_neutral": 0,
            "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.25, "tap_changer_type": "Ratio",
        }  # fmt: skip

    for more in ({}, on()):
        pp.create_transformer_from_parameters(
            net, high[2], medium[0], 40, pick([110, 115]), pick([20, 21]), 0.3, 12, 30, 0.1, shift,
            **tap(["hv", "lv"]), **more,
        )  # fmt: skip
    pp.create_transformer3w_from_parameters(
        net, high[3], medium[0], low[0], 110, 20, 10, 40, 25, 15, 11, 9, 13, 0.3, 0.3, 0.3, 40, 0.5,
        shift, pick([0, 150]), tap_at_star_point=False, **tap(["hv", "mv", "lv"]),
    )  # fmt: skip
    limits = {"min_p_mw": 0, "max_p_mw": 4, "min_q_mvar": -1, "max_q_mvar": 1}
    for bus in (*high[1:], *medium, *low):
        shares = {"const_z_p_percent": 30, "const_i_q_percent": 50} if rng.random() < 0.2 else {}
        pp.create_load(
            net, bus, between(0, 3), between(-0.3, 1), scaling=pick([1, 0.7]), **shares, **on()
        )
    for _ in range(3):
        free = {"controllable": True, **limits} if rng.random() < 0.3 else {}
        pp.create_sgen(
            net,
            pick(medium),
            between(0, 2),
            between(-0.3, 0.3),
            scaling=pick([1, 0.5]),
            **free,
            **on(),
        )
    pp.create_storage(net, pick(medium), between(-1, 1), 2, between(-0.2, 0.2), **on())
    pp.create_gen(net, high[4], between(0, 9), between(1.0, 1.02), scaling=pick([1, 0.9]), **on())
    pp.create_shunt(
        net, pick(medium), between(-1, 1), 0.01, vn_kv=pick([20, 22]), step=2, max_step=3, **on()
    )
    pp.create_ward(net, pick(high), 1, 0.3, 0.5, 0.2, **on())
    pp.create_xward(net, high[2], 1, 0.3, 0.5, 0.2, 2, 40, 1.01, **on())
    pp.create_motor(net, low[1], 0.4, 0.9, efficiency_percent=92, loading_percent=80, **on())
    pp.create_dcline(net, high[1], high[3], pick([4.0, -3.0]), 1.5, 0.1, 1.01, 1.012, 20, **on())
    return net


def random_powsybl(seed):
    """A 225 kV ring that feeds 63 kV and 20 kV. Its slack is the generator at bus 0."""
    import pypowsybl

    rng = np.random.default_rng(seed)
    between, pick = rng.uniform, lambda options: options[rng.integers(len(options))]
    grid, kv = pypowsybl.network.create_empty("random"), [225.0] * 6 + [63.0, 63.0, 20.0]
    grid.create_substations(id="S")
    for k, nominal in enumerate(kv):
        grid.create_voltage_levels(
            id=f"V{k}", substation_id="S", topology_kind="BUS_BREAKER", nominal_v=nominal
        )
        grid.create_buses(id=f"B{k}", voltage_level_id=f"V{k}")

    def at(k, side=""):
        return {f"voltage_level{side}_id": f"V{k}", f"bus{side}_id": f"B{k}"}

    def control(k, may_hold=True):
        holds = may_hold and rng.random() < 0.6
        return {
            "voltage_regulator_on": holds,
            "target_v": kv[k] * between(1.0, 1.02),
            "target_q": between(-9, 9),
        }

    for a, b in (*zip(range(6), (1, 2, 3, 4, 5, 0), strict=True), (6, 7)):
        shunts = {"g1": 0, "b1": between(0, 5e-5), "g2": pick([0, 1e-6]), "b2": between(0, 5e-5)}
        size = kv[a] ** 2 / 5000
        grid.create_lines(
            id=f"L{a}", r=0.2 * size, x=size * between(1, 2), **shunts, **at(a, 1), **at(b, 2)
        )
    grid.update_lines(id="L5", connected1=rng.random() > 0.3, connected2=rng.random() > 0.3)
    grid.create_2_windings_transformers(
        id="T",
        rated_u1=pick([225, 230]),
        rated_u2=pick([63, 65]),
        r=0.1,
        x=4,
        g=1e-5,
        b=-2e-5,
        **at(2, 1),
        **at(6, 2),
    )
    steps = pd.DataFrame(
        {"id": "T", "rho": [0.98, 1, 1.02], "r": [2, 0, -2], "x": [3, 0, -3], "g": 0.0, "b": 0.0}
    )
    changer = pd.DataFrame(
        {"id": ["T"], "low_tap": 0, "tap": pick([0, 1, 2]), "target_deadband": 0.0}
    )
    grid.create_ratio_tap_changers(
        changer.assign(oltc=False, target_v=63.0).set_index("id"), steps.set_index("id")
    )
    phases = steps.assign(rho=1.0, alpha=[-2.0, 0, 2]).set_index("id")
    grid.create_phase_tap_changers(
        changer.assign(regulation_mode="CURRENT_LIMITER").set_index("id"), phases
    )
    legs = {}
    for side, k in enumerate((3, 7, 8), 1):
        legs |= at(k, side) | {
            f"rated_u{side}": kv[k] * pick([1, 1.02]),
            f"r{side}": 0.5,
            f"x{side}": between(15, 30),
        }
        legs |= {f"g{side}": 0.0, f"b{side}": -1e-6 * (side == 1)}
    grid.create_3_windings_transformers(id="W", rated_u0=225, **legs)
    grid.create_generators(
        id="G0", min_p=0, max_p=900, target_p=99, target_v=229, voltage_regulator_on=True, **at(0)
    )
    for name, k in (("G1", 4), ("G2", 4), ("G3", 7)):
        power = pick([0, between(5, 30)])
        grid.create_generators(
            id=name, min_p=pick([0, 5]), max_p=50, target_p=power, **control(k), **at(k)
        )
        grid.update_generators(id=name, connected=rng.random() > 0.25)
    for k in range(1, len(kv)):
        grid.create_loads(id=f"D{k}", p0=between(0, 25), q0=between(-2, 8), **at(k))
        grid.update_loads(id=f"D{k}", connected=rng.random() > 0.25)
    if rng.random() < 0.3:
        grid.update_generators(id="G3", regulated_element_id="D6")
    grid.create_batteries(
        id="E", min_p=-9, max_p=9, target_p=between(-9, 9), target_q=between(-3, 3), **at(8)
    )
    shunt = pd.DataFrame(
        {"id": ["C"], "model_type": "LINEAR", "section_count": pick([0, 1, 2]), **at(6)}
    )
    model = pd.DataFrame(
        {"id": ["C"], "g_per_section": 1e-6, "b_per_section": 5e-4, "max_section_count": 2}
    )
    grid.create_shunt_compensators(shunt.set_index("id"), model.set_index("id"))
    grid.create_static_var_compensators(
        id="SVC", b_min=-0.01, b_max=0.01, regulation_mode=pick(["VOLTAGE", "REACTIVE_POWER"]),
        regulating=rng.random() > 0.3, target_v=227, target_q=between(-9, 9), **at(5),
    )  # fmt: skip
    grid.create_boundary_lines(
        id="X", p0=between(-9, 9), q0=2, r=1, x=9, g=0, b=between(0, 1e-4), **at(1)
    )
    is_vsc = rng.random() < 0.5
    for name, k in (("H1", 1), ("H2", 3)):
        if is_vsc:
            grid.create_vsc_converter_stations(id=name, loss_factor=1.1, **control(k), **at(k))
        else:
            grid.create_lcc_converter_stations(id=name, loss_factor=1.1, power_factor=0.9, **at(k))
    modes = ["SIDE_1_RECTIFIER_SIDE_2_INVERTER", "SIDE_1_INVERTER_SIDE_2_RECTIFIER"]
    grid.create_hvdc_lines(
        id="H", converter_station1_id="H1", converter_station2_id="H2", r=2, nominal_v=300,
        max_p=99, target_p=between(0, 40), converters_mode=pick(modes),
    )  # fmt: skip
    return grid


def powsybl_voltages(grid, slack="V0_0"):
    """Its own load flow's, in kV, by the id of each bus."""
    from pypowsybl import loadflow

    own = {
        "slackBusSelectionMode": "NAME",
        "slackBusesIds": slack,
        "newtonRaphsonConvEpsPerEq": "1e-10",
    }
    parameters = loadflow.Parameters(
        use_reactive_limits=False,
        distributed_slack=False,
        read_slack_bus=False,
        provider_parameters=own,
    )
    assert loadflow.run_ac(grid, parameters)[0].status.name == "CONVERGED"
    return grid.get_bus_breaker_view_buses().v_mag


def feeder(*loads, km=4.0):
    """An external grid at bus 0, and a chain of equal lines with a load at each further bus."""
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, len(loads) + 1, 20, min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus, mw in enumerate(loads, 1):
        pp.create_line_from_parameters(
            net, bus - 1, bus, km, 0.4, 0.3, 0, 0.5, max_loading_percent=100
        )
        pp.create_load(net, bus, mw, 0.3 * mw)
    return net


def runpp(net):
    """Its complex voltages by bus."""
    import pandapower as pp

    pp.runpp(net, numba=False, max_iteration=50, tolerance_mva=1e-9)
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).dropna()


def phasors(result):
    return result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg))
