import pytest
import torch

# The tests' tensors are small: a second thread only adds waiting.
torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send all tests of an algorithm to one process, so that its kernels are compiled once."""
    for item in items:
        case = getattr(item, "callspec", None) and item.callspec.params.get("case")
        layer = getattr(getattr(case, "build", None), "func", None)
        package = layer.__module__.split(".")[1] if layer else item.path.parent.name
        if package in ("npca", "nsica", "particle", "statespace", "room"):
            item.add_marker(pytest.mark.xdist_group(package))
