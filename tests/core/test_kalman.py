import pytest
import torch

from torchbss.core.kalman import condition_on, predict


@pytest.mark.parametrize("measurements", [1, 3])
def test_a_step_equals_the_information_form(measurements):
    generator = torch.Generator().manual_seed(0)
    root, transition = torch.randn(2, 5, 4, 4, dtype=torch.complex128, generator=generator)
    h = torch.randn(5, measurements, 4, dtype=torch.complex128, generator=generator)
    e = torch.randn(5, measurements, dtype=torch.complex128, generator=generator)
    prior = predict(root @ root.mH, transition, torch.eye(4))
    torch.testing.assert_close(prior, (transition @ root) @ (transition @ root).mH + torch.eye(4))
    correction = condition_on(e, prior, h, 0.5 * torch.eye(measurements))
    posterior = (prior.inverse() + h.mH @ h / 0.5).inverse()
    torch.testing.assert_close(correction.covariance, posterior)
    torch.testing.assert_close(correction.shift, (posterior @ h.mH @ e[..., None] / 0.5)[..., 0])
