import numpy as np
import pandas as pd
import pytest
from answers import solved

import rpf_opt as rpf


def measure(truth):
    buses, branches = truth.buses, truth.branches
    supply = (
        truth.generators.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(buses.index, fill_value=0)
    )
    net = supply - buses[["load_p_mw", "load_q_mvar"]].to_numpy()
    series = [buses.vm_pu, net.p_mw, net.q_mvar, branches.p_from_mw, branches.q_to_mvar]
    rows = [
        (s.name, k, v, 0.004 if s.name == "vm_pu" else 1.0) for s in series for k, v in s.items()
    ]
    return pd.DataFrame(rows, columns=["type", "element", "value", "std"])


@pytest.mark.parametrize(
    ("name", "surrogate", "tolerance"),
    [
        ("case9", None, 1e-8),
        ("case118", None, 1e-8),
        ("case9", "case9", 1e-4),
        ("pglib_opf_case30_ieee",) * 2 + (1e-4,),
    ],
)
def test_noise_free_measurements_give_the_true_state(name, surrogate, tolerance):
    case = rpf.load_case(name)
    truth = solved(rpf.PowerFlow(case.scale_loads(0.9), slack="distributed"))
    found = solved(rpf.StateEstimation(case, measure(truth), surrogate=surrogate))
    np.testing.assert_allclose(found.voltages, truth.voltages, atol=tolerance, rtol=0)
    assert surrogate is None or found.check.ok


def test_noisy_measurements_agree_with_pandapower():
    import pandapower
    import pandapower.networks
    from pandapower.converter.pypower import to_ppc
    from pandapower.estimation import estimate

    net = pandapower.networks.case9()
    for bus in (3, 5, 7):  # pandapower knows no exact zero injections here, so leave none
        pandapower.create_load(net, bus, 5, 1)
    case = rpf.load_case(to_ppc(net, init="flat"))
    table = measure(solved(rpf.PowerFlow(case, hold_voltage=True)))
    table["value"] += table["std"] * np.random.default_rng(1).standard_normal(len(table))
    for kind, element, value, std in table.itertuples(index=False):
        quantity, side = kind[0], kind.split("_")[1]
        if side in ("from", "to"):
            pandapower.create_measurement(net, quantity, "line", value, std, element - 1, side=side)
        else:  # it counts consumption as positive
            pandapower.create_measurement(
                net, quantity, "bus", value * (1 if quantity == "v" else -1), std, element
            )
    assert estimate(net, init="flat", tolerance=1e-11)["success"]
    found = solved(rpf.StateEstimation(case, table))
    np.testing.assert_allclose(found.buses.vm_pu, net.res_bus_est.vm_pu, atol=1e-7)
    np.testing.assert_allclose(found.buses.va_deg, net.res_bus_est.va_degree, atol=1e-5)
    assert found.objective > 5


def test_an_unobservable_set_names_its_buses(case9):
    table = measure(solved(rpf.PowerFlow(case9)))
    at_bus = table.type.isin(["vm_pu", "p_mw", "q_mvar"])
    blind = table[np.where(at_bus, table.element.isin([1, 4]), table.element.isin([1, 2, 9]))]
    with pytest.raises(rpf.InputError, match=r"unobservable at bus 2, 3"):
        rpf.StateEstimation(case9, blind)


def test_files_as_people_save_them(tmp_path, case9):
    table, path = measure(truth := solved(rpf.PowerFlow(case9))), tmp_path / "m.csv"
    text = table.to_csv(index=False, sep=";", decimal=",").upper()
    path.write_text("Readings, Monday\n\n" + text + ";;;\n", encoding="utf-16")
    np.testing.assert_allclose(
        solved(rpf.StateEstimation(case9, path)).voltages, truth.voltages, atol=1e-8
    )
    for row, named in (
        ("vm_pu,77,1,1", "no bus 77"),
        ("p_kw,1,1,1", "p_mw"),
        ("vm_pu,1,1,0", "std"),
    ):
        path.write_text(f"type,element,value,std\n{row}\n")
        with pytest.raises(rpf.InputError, match=f"line 2: .*{named}"):
            rpf.StateEstimation(case9, path)
