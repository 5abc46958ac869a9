import pandas as pd
import pytest

import rpf_opt as rpf


def test_train_names_a_misspelt_option(case9):
    for source in (case9, rpf.generate_dataset(case9, 20, sampler="paper")):
        with pytest.raises(rpf.InputError, match=r"no such option: step\. Did you mean steps\?"):
            rpf.train(source, step=10)


def test_generate_dataset_names_a_misspelt_option(case9):
    with pytest.raises(rpf.InputError, match=r"no such option: sample\. Did you mean sample[sr]"):
        rpf.generate_dataset(case9, sample=10)
    assert len(rpf.generate_dataset(case=case9, samples=10, sampler="paper").controls) == 10


@pytest.mark.parametrize(
    ("task", "option", "mend"),
    [("pf", "hold_voltages", r"Did you mean hold_voltage\?"), ("opf", "xyz", "It has .*decide")],
)
def test_scenarios_name_a_misspelt_option(case9, task, option, mend):
    with pytest.raises(rpf.InputError, match=rf"{task} has no such option: {option}\. {mend}"):
        rpf.solve_scenarios(case9, pd.DataFrame({"load_scale": [1]}), task, **{option: True})
