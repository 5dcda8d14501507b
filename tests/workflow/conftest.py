import pytest
from oracles import QUIET, nile_model

import ssm_gpo as ssm


@pytest.fixture(scope="session")
def river():
    return nile_model()


@pytest.fixture(scope="session")
def river_fit(river):
    return ssm.fit(model=river, filter_type="bootstrap", **QUIET)
