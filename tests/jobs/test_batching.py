import numpy as np
import pytest
import soundfile

from torchbss.corpus import Recording
from torchbss.jobs.batching import Item, alike, read_blocks, share


def item(name, frames, channels=2, rate=8000):
    return Item(Recording(name, (f"{name}.wav",)), channels, rate, frames)


def names(items):
    return "".join(item.recording.id for item in items)


def test_a_batch_has_one_form_and_near_lengths():
    items = [item("a", 1), item("b", 9), item("c", 9, 3), item("d", 2), item("e", 8), item("f", 9, rate=16_000)]
    assert sorted(map(names, alike(items))) == ["beda", "c", "f"]


@pytest.mark.parametrize("ranks", [1, 2, 3, 7])
def test_each_recording_is_in_one_share(ranks):
    items = [item(name, frames) for name, frames in zip("abcde", [5, 0, 5, 90, 1], strict=True)]
    assert sorted("".join(names(share(items, rank, ranks)) for rank in range(ranks))) == list("abcde")


def test_shares_take_equally_long():
    items = [item(name, frames) for name, frames in zip("abcde", [10, 40, 10, 10, 10], strict=True)]
    assert [names(share(items, rank, 2)) for rank in (0, 1)] == ["b", "acde"]


def test_blocks_carry_each_row_and_a_bad_one_is_silent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long, short = np.split(np.random.default_rng(0).standard_normal((2, 3300), np.float32), [2400], 1)
    soundfile.write("a.wav", long.T, 8000, "FLOAT")
    soundfile.write("b.wav", short.T, 8000, "FLOAT")
    items = [item("a", 2400), item("b", 900), item("missing", 5)]
    *blocks, closing = read_blocks(items, 3, seconds=0.1)
    assert (closing.closes, closing.lengths) == (True, [0, 0, 0])
    assert [block.lengths for block in blocks] == [[800, 800, 0], [800, 100, 0], [800, 0, 0], [0, 0, 0]]
    assert [block.is_first + 2 * block.is_last for block in blocks] == [1, 0, 0, 2]
    expected = [long, np.pad(short, ((0, 0), (0, 1500))), 0 * long]
    np.testing.assert_array_equal(np.concatenate([block.audio for block in blocks], -1), expected)
    assert [item.error is None for item in items] == [True, True, False]
