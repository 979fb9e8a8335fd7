import json
from pathlib import Path

import fast_bss_eval
import numpy as np
import pytest
import soundfile

SOURCES = np.random.default_rng(0).normal(0, 0.1, (2, 4000))
ESTIMATES = np.array([[0.1, 1], [1, 0.01]]) @ SOURCES  # swapped, with leaks of -20 and -40 dB
MIXTURE = np.array([[1, 0.5], [0.2, 1]]) @ SOURCES


def save(name, signals, rate=8000):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, signals.T, rate, "FLOAT")


def save_tracks(folder, signals):
    for number, signal in enumerate(signals, 1):
        save(f"{folder}/s{number}.wav", signal)


def test_scores_agree_with_fast_bss_eval(torchbss):
    save_tracks("out", ESTIMATES)
    save("truth.wav", SOURCES)
    save("mix.wav", MIXTURE)
    result = torchbss("evaluate out truth.wav --mixture mix.wav --json")

    assert result.exit_code == 0
    scores = json.loads(result.stdout)
    rows = scores["sources"]
    assert [(row["reference"], row["estimate"]) for row in rows] == [
        ("truth.wav:0", "s2.wav"),
        ("truth.wav:1", "s1.wav"),
    ]
    for name, independent in ("sdr", fast_bss_eval.sdr), ("si_sdr", fast_bss_eval.si_sdr):
        after, before = independent(SOURCES, ESTIMATES), independent(SOURCES, MIXTURE[[0, 0]])
        assert [row[name] for row in rows] == pytest.approx(after, abs=1e-3)
        assert [row[f"{name}_gain"] for row in rows] == pytest.approx(after - before, abs=1e-3)
        assert scores["mean"][name] == pytest.approx(after.mean(), abs=1e-3)


def test_the_table_has_a_row_for_each_reference_and_the_mean(torchbss):
    save("guess.wav", ESTIMATES)
    save("truth/ann.wav", SOURCES[0])
    save("truth/bob.wav", SOURCES[1])
    header, ann, bob, mean = (line.split() for line in torchbss("evaluate guess.wav truth").stdout.splitlines())
    assert header == ["recording", "reference", "estimate", "SDR", "SI-SDR"]
    assert (ann[:3], bob[:3]) == (["guess", "ann.wav", "guess.wav:1"], ["guess", "bob.wav", "guess.wav:0"])
    assert [float(row[-1]) for row in (ann, bob, mean)] == pytest.approx([40, 20, 30], abs=0.3)


def test_trees_are_paired_by_path_and_gaps_are_reported(torchbss):
    for name in "a/one", "a/two", "no_reference":
        save_tracks(f"out/{name}", ESTIMATES)
    save_tracks("out/solo", ESTIMATES[1:])
    save("truth/a/one.wav", SOURCES)
    save_tracks("truth/a/two", SOURCES)
    save("truth/solo.wav", SOURCES[0])
    save("truth/no_estimate.wav", SOURCES)
    for name in "a/one", "a/two", "solo":
        save(f"mix/{name}.wav", MIXTURE)
    result = torchbss("evaluate out truth --mixture mix --json")

    assert result.exit_code == 1
    scores = json.loads(result.stdout)
    assert [row["recording"] for row in scores["sources"]] == ["a/one", "a/one", "a/two", "a/two", "solo"]
    assert [failure["recording"] for failure in scores["failed"]] == ["no_estimate", "no_reference"]
    assert len(result.stderr.splitlines()) == 2


@pytest.mark.parametrize(
    ("estimates", "rate", "references", "message"),
    [
        (ESTIMATES[:, :3000], 8000, SOURCES, "guess.wav: has 3000 samples at 8000 Hz, but truth.wav has 4000"),
        (ESTIMATES, 16_000, SOURCES, "guess.wav: has 4000 samples at 16000 Hz"),
        (ESTIMATES[:1], 8000, SOURCES, "guess.wav: too few estimates"),
        (ESTIMATES, 8000, SOURCES * [[1], [0]], "truth.wav: has a silent channel"),
        (ESTIMATES[:, :100], 8000, SOURCES[:, :100], "guess.wav: cannot be scored"),
    ],
)
def test_what_cannot_be_scored_is_explained(torchbss, estimates, rate, references, message):
    save("guess.wav", estimates, rate)
    save("truth.wav", references)
    result = torchbss("evaluate guess.wav truth.wav")
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
