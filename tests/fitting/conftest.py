import pytest
from fitting.fitted_models import exact_fit, fit, standard_model


@pytest.fixture(scope="session")
def model():
    return standard_model()


@pytest.fixture(scope="session")
def exact():
    return exact_fit()


@pytest.fixture(scope="session")
def particle_fit(model):
    return fit(model, filter_type="bootstrap")
