import os
import random
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

# The tests' tensors are small: a second thread only adds waiting.
torch.set_num_threads(1)
# Autograd counts the devices at its first use. After a fake one it would start a thread, and refuse to work in a fork.
torch.zeros((), requires_grad=True).backward()

# How to read and how to set what one test could leave to the next.
GLOBAL_SETTINGS = [
    (torch.get_num_threads, torch.set_num_threads),
    (torch.get_default_dtype, torch.set_default_dtype),
    (torch.is_grad_enabled, torch.set_grad_enabled),
    (torch.is_anomaly_enabled, torch.set_anomaly_enabled),
    (torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
    (os.getcwd, os.chdir),
]


def seed_generators():
    for seed in random.seed, np.random.seed, torch.manual_seed:
        seed(0)


@pytest.fixture(autouse=True)
def independent_of_other_tests():
    """Every test starts from seed 0, and leaves the environment and the global settings as it found them."""
    seed_generators()
    before = [read() for read, _ in GLOBAL_SETTINGS]
    with mock.patch.dict(os.environ):
        yield
    for (read, write), value in zip(GLOBAL_SETTINGS, before, strict=True):
        if read() != value:
            write(value)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    seed_generators()  # for the fixtures of a wider scope, which come first


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send all tests of an algorithm to one process, so that its kernels are compiled once."""
    for item in items:
        case = getattr(item, "callspec", None) and item.callspec.params.get("case")
        layer = getattr(getattr(case, "build", None), "func", None)
        package = layer.__module__.split(".")[1] if layer else item.path.relative_to(Path(__file__).parent).parts[0]
        if package in ("npca", "nsica", "particle", "statespace", "room"):
            item.add_marker(pytest.mark.xdist_group(package))
