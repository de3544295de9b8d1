import os
import signal

import pytest
import torch
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def turns_by_count(monkeypatch):
    """With n observations, "auto" then takes turn n % 5, whatever the data are."""
    monkeypatch.setattr("botorch_gpei.acquisition.omega.data_shift", lambda model: 0)


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
