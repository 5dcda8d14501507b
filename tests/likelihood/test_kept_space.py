import gc
import weakref

import numpy as np
import pymc as pm

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood


def capped():
    with pm.Model(coords={"part": ["a", "b"]}) as model:
        sd = pm.Uniform("sd", 0, pm.Data("cap", 2.0), dims="part")
        step, seen = (lambda x: pm.Normal("x", x, sd[0])), (lambda x: pm.Normal("y", x, sd[1]))
        ssm.StateSpace("s", lambda: pm.Normal("x"), step, seen, data=np.arange(5.0))
    return model


def test_a_space_is_kept_until_its_data_or_labels_change():
    model = capped()
    first = Likelihood(model).space
    assert Likelihood(model).space is first
    assert Likelihood(model, bounds={"sd": (0, 1)}).space.limits["sd"][1].tolist() == [1, 1]
    pm.set_data({"cap": 3.0}, model=model)
    assert Likelihood(model).space.limits["sd"][1].tolist() == [3, 3]
    model.set_dim("part", 2, ["c", "d"])
    assert Likelihood(model).space.elements == ["sd[c]", "sd[d]"]


def test_it_does_not_keep_its_model_alive():
    model = capped()
    assert Likelihood(model).space.size == 2
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None
