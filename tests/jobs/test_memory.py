"""Jobs on a card of a known size."""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from stand_in_card import Card, plugged_in

import torchbss
from torchbss import api
from torchbss.core import memory
from torchbss.corpus import Recording, Selection, load_corpus, read_manifest
from torchbss.jobs import batching
from torchbss.jobs.batching import Item
from torchbss.jobs.engine import Engine
from torchbss.jobs.job import Destination, Job

RATE, MB = 1000, 10**6  # a block has 4000 samples
LENGTHS = dict(zip("abcde", [13_000, 12_000, 9000, 5000, 700], strict=True))


class Summer(torch.nn.Module):
    """Running sums. A row takes 1 MB for each block that it has heard, so memory runs out within a recording."""

    sensors = sources = 2

    def __init__(self):
        super().__init__()
        self.sizes = Sizes()
        self.reset()

    def forward(self, x):
        self.reset()
        return self.stream(x.flatten(0, -3)).view_as(x)

    def reset(self):
        self.total, self.held = None, []

    def stream(self, x):
        if self.total is None:
            self.sizes.seen.append(len(x))
            self.total = x.new_zeros(len(x), 2, 1)
        self.held.append(x.new_empty(len(x), MB // 4))
        sums = self.total + x.cumsum(-1)
        self.total = sums[..., -1:]
        return sums

    def flush(self):
        return self.total[..., :0]


class Sizes:
    """No part of the layer's digest."""

    def __init__(self):
        self.seen = []


def samples(name):
    """Whole numbers, whose sums are exact."""
    return np.random.default_rng(ord(name)).integers(-9, 10, (2, LENGTHS[name])).astype(np.float32)


@pytest.fixture(autouse=True)
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory.gc, "collect", lambda: None)  # it is slow, and nothing here may need it
    Path("in").mkdir()
    for name in LENGTHS:
        soundfile.write(f"in/{name}.wav", samples(name).T, RATE, "FLOAT")


def run(capacity, batch_size=None, layer=None):
    """The sizes of the batches that began, and the errors. All else must be whole and right."""
    layer = layer or Summer()
    with plugged_in(Card(capacity)):
        job = Job(load_corpus(Selection(Path("in"))), Engine(layer=layer), Destination(Path("out")))
        failures = job.run("cuda", batch_size)
    errors = {entry["id"]: entry["error"] for entry in read_manifest(Path("out")) if entry["status"] != "done"}
    assert len(errors) == failures
    assert set(os.listdir("out")) == {"manifest.jsonl", *LENGTHS} - errors.keys()
    for name in LENGTHS.keys() - errors.keys():
        assert sorted(os.listdir(f"out/{name}")) == ["s1.wav", "s2.wav"]
        tracks = [soundfile.read(f"out/{name}/s{number}.wav")[0] for number in (1, 2)]
        np.testing.assert_array_equal(tracks, samples(name).cumsum(-1))
    return layer.sizes.seen, errors


@pytest.mark.parametrize(
    ("capacity", "sizes"),
    [(30 * MB, [5]), (18 * MB, [5, 3, 2]), (9 * MB, [5, 3, 2, 2, 1]), (4.5 * MB, [5, 3, 2, 1, 1, 1, 1, 1])],
)
def test_a_batch_is_halved_until_it_fits(capacity, sizes, capsys):
    assert run(capacity, batch_size=64) == (sizes, {})
    said = capsys.readouterr()
    assert ("5 recordings side by side; going on with 3" in said.out, said.err) == (len(sizes) > 1, "")


def test_only_what_does_not_fit_alone_fails(capsys):
    _, errors = run(3.5 * MB, batch_size=5)
    assert list(errors) == ["a"]
    assert "does not fit in the memory of cuda even alone (CUDA out of memory)" in errors["a"]
    assert "--accelerator cpu" in errors["a"]
    assert capsys.readouterr().err == errors["a"] + "\n"


def test_a_bad_recording_in_a_batch_that_is_halved_is_named_once(capsys):
    soundfile.write("in/b.wav", np.full((12_000, 2), np.nan), RATE, "FLOAT")
    assert list(run(9 * MB, batch_size=5)[1]) == ["b"]
    assert capsys.readouterr().err.count("NaN") == 1


def test_the_first_batch_follows_the_free_memory():
    assert run(9 * MB)[0][0] == 3


def test_the_size_follows_the_channels_the_rate_and_the_layer():
    def size(channels=4, rate=16_000, causal=False, budget=2**35, device="cuda"):
        item = Item(Recording("a", ("a.wav",)), channels, rate)
        return Engine(causal=causal).batch_size(item, torch.device(device), 4, budget)

    assert size(8) == pytest.approx(size() / 2, abs=1)
    assert size(rate=48_000) == pytest.approx(size() / 3, abs=1)
    assert size() < size(causal=True) == size(budget=None) == 256
    assert size(budget=0) == size(device="cpu") == 1


WORDINGS = [
    "CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported at some other API call",
    "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    "CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`",
    "CUDA error: HIPBLAS_STATUS_ALLOC_FAILED when calling `hipblasCreate(handle)`",
    "cuFFT error: CUFFT_ALLOC_FAILED",
    "cuFFT error: CUFFT_INTERNAL_ERROR",
    "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`",
    "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
    "GET was unable to find an engine to execute this computation",
    "Unable to find a valid cuDNN algorithm to run convolution",
    "HIP error: out of memory",
    "MPS backend out of memory (MPS allocated: 19.80 GiB, other allocations: 2.80 MiB)",
    "level_zero backend failed with error: 39 (UR_RESULT_ERROR_OUT_OF_DEVICE_MEMORY)",
    "Triton Error [CUDA]: out of memory",
    "DefaultCPUAllocator: can't allocate memory: you tried to allocate 8 bytes",
    "DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes",
    "std::bad_alloc",
]


def test_each_librarys_words_are_known_and_no_others():
    assert [words for words in WORDINGS if not memory.is_out_of_memory(RuntimeError(words))] == []
    for too_much in lambda: torch.empty(2**60), lambda: np.empty(2**55):
        with pytest.raises((RuntimeError, MemoryError)) as raised:
            too_much()
        assert memory.is_out_of_memory(raised.value)
    assert not memory.is_out_of_memory(RuntimeError("CUDA error: an illegal memory access was encountered"))


def failing_once(function, error):
    errors = [error]

    def call(*arguments):
        if errors:
            raise errors.pop()
        return function(*arguments)

    return call


def test_a_recording_alone_is_tried_again_once_the_caches_are_empty(monkeypatch):
    monkeypatch.setattr(Summer, "flush", failing_once(Summer.flush, RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")))
    assert run(30 * MB, batch_size=1) == ([1] * 6, {})


def test_memory_may_run_out_in_reading_too(monkeypatch):
    monkeypatch.setattr(batching, "checked_blocks", failing_once(batching.checked_blocks, MemoryError()))
    assert run(30 * MB, batch_size=5) == ([3, 2], {})


def test_another_error_is_not_hidden(monkeypatch):
    monkeypatch.setattr(Summer, "flush", failing_once(Summer.flush, RuntimeError("device-side assert triggered")))
    with pytest.raises(RuntimeError, match="assert"):
        run(30 * MB)


@pytest.mark.parametrize(("limit", "expected"), [("max", 2048), ("1500", 1000)])
def test_the_hosts_free_memory_is_within_the_limit_of_any_group_above(monkeypatch, limit, expected):
    files = {
        "proc/meminfo": "MemFree: 1 kB\nMemAvailable:   2 kB\n",
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": f"{limit}\n",
        "sys/fs/cgroup/job/memory.stat": "anon 500\nfile 900\n",
    }
    monkeypatch.setattr(memory, "_ROOT", Path.cwd())
    assert memory.free_bytes(torch.device("cpu")) is None
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert memory.free_bytes(torch.device("cpu")) == expected


def test_one_call_takes_its_rows_in_parts_or_says_the_way_out(monkeypatch):
    monkeypatch.setattr(api, "build_layer", lambda *_: Summer())
    x = torch.randn(2, 3, 2, 50)
    with plugged_in(Card(2.5 * MB)):
        assert torch.equal(torchbss.separate(x.cuda(), RATE).cpu(), x.cumsum(-1))
    with plugged_in(Card(MB / 2)), pytest.raises(torch.OutOfMemoryError, match="even one recording at a time"):
        torchbss.separate(x.cuda(), RATE)
