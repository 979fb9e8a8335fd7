import fast_bss_eval
import pytest
import torch

from torchbss.evaluate import best_order, sdr, si_sdr

both_metrics = pytest.mark.parametrize("metric", [si_sdr, sdr])


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def leaky_estimates(references):
    echo = torch.nn.functional.pad(references, (40, -40))
    return references + 0.6 * echo + 0.3 * references.roll(1, -2) + 0.1 * noise(*references.shape, seed=1)


@pytest.mark.parametrize(("metric", "independent"), [(si_sdr, fast_bss_eval.si_sdr), (sdr, fast_bss_eval.sdr)])
def test_scores_and_order_agree_with_fast_bss_eval(metric, independent):
    white = noise(2, 3, 4000)
    references = white + 0.9 * white.roll(1, -1)
    first, second = leaky_estimates(references)
    estimates = torch.stack([first[[1, 2, 0]], second[[0, 2, 1]]])

    scores, order = best_order(estimates, references, metric)

    assert order.tolist() == [[2, 0, 1], [0, 2, 1]]
    torch.testing.assert_close(scores, independent(references, estimates), atol=1e-5, rtol=0)


def test_si_sdr_of_orthogonal_tones_is_their_level_difference():
    phase = torch.arange(1000) * 2 * torch.pi / 100
    assert si_sdr(3 * phase.sin() + 0.03 * phase.cos(), phase.sin()).item() == pytest.approx(40, abs=1e-3)


def test_sdr_forgives_a_delay_only_within_its_taps():
    reference = torch.nn.functional.pad(noise(8000), (0, 600))
    assert sdr(reference.roll(511), reference) > 80
    assert sdr(reference.roll(512), reference) < -8


@both_metrics
@pytest.mark.parametrize("scale", [1e-25, 32768.0])
def test_level_does_not_matter(metric, scale):
    references = noise(2, 2000).float()
    estimates = leaky_estimates(references).float()
    torch.testing.assert_close(metric(scale * estimates, scale * references), metric(estimates, references))


@pytest.mark.parametrize("metric", [si_sdr, lambda estimate, reference: sdr(estimate, reference, taps=4)])
def test_gradients_match_finite_differences(metric):
    references = noise(2, 24).requires_grad_()
    estimates = (references.detach().flip(0) + 0.3 * noise(2, 24, seed=1)).requires_grad_()
    assert torch.autograd.gradcheck(lambda e, r: best_order(e, r, metric).scores, (estimates, references))


@both_metrics
def test_silence_scores_worst_and_perfection_best_with_finite_gradients(metric):
    signal, silence = noise(1000), torch.zeros(1000)
    estimates = torch.stack([silence, signal, signal]).requires_grad_()
    scores = metric(estimates, torch.stack([signal, silence, signal]))
    scores.sum().backward()
    assert scores.tolist() == pytest.approx([-100, -100, 100], abs=3.5)
    assert estimates.grad.isfinite().all()


def test_spare_estimates_are_left_out():
    estimates = noise(3, 500)
    assert best_order(estimates, estimates[[2, 0]]).order.tolist() == [2, 0]


def test_half_precision_gives_float32_scores():
    assert sdr(noise(600).bfloat16(), noise(600, seed=1).bfloat16()).dtype == torch.float32


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: si_sdr(noise(10), noise(11)), ValueError, "10 samples and the reference 11"),
        (lambda: si_sdr(noise(0), noise(0)), ValueError, "not empty"),
        (lambda: si_sdr(noise(10).numpy(), noise(10)), TypeError, "torch.as_tensor"),
        (lambda: sdr(noise(100), noise(100)), ValueError, "taps"),
        (lambda: best_order(noise(1, 10), noise(2, 10)), ValueError, "an estimate for every reference"),
        (lambda: best_order(noise(2, 10) * torch.nan, noise(2, 10)), ValueError, "NaN"),
    ],
)
def test_bad_arguments_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
