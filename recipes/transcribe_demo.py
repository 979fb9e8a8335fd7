"""Word errors on the built-in recording: at a microphone, separated as a live stream, and separated as a file.

python recipes/transcribe_demo.py openai/whisper-tiny facebook/wav2vec2-base-960h
"""

import argparse
import ast
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path

import torch
from torchaudio.functional import edit_distance
from transcribe import transcribe
from transcribe_models import load_recogniser
from transformers.models.whisper.english_normalizer import EnglishTextNormalizer
from transformers.utils import logging

from torchbss import OfflineSeparator, Separator
from torchbss.cli.demo import DRY_TALKERS, MIXTURE
from torchbss.corpus import read_audio


def spoken_texts() -> list[str]:
    """What the two voices say. The recipe that made them is parsed, since importing it needs their synthesiser."""
    recipe = ast.parse(Path(__file__).with_name("make_demo_recording.py").read_text(encoding="utf-8"))
    constants = {ast.unparse(line.targets[0]): line.value for line in recipe.body if isinstance(line, ast.Assign)}
    return [text for _, _, text in ast.literal_eval(constants["TALKERS"])]


def word_errors(spoken: Sequence[str], heard: Sequence[str]) -> float:
    """Substituted, missed and added words over spoken words, in the talkers' best order."""
    normalise = EnglishTextNormalizer({})
    said, found = ([normalise(text).split() for text in texts] for texts in (spoken, heard))
    return min(sum(map(edit_distance, said, order)) for order in permutations(found)) / sum(map(len, said))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="+", help="names on the Hugging Face hub")
    parser.add_argument("--source-model", default="learned", choices=["blind", "learned"])
    given = parser.parse_args()
    logging.set_verbosity_error()
    (microphones, rate), (dry, _) = read_audio(MIXTURE), read_audio(DRY_TALKERS)
    chunks = [microphones[:, start : start + rate // 10] for start in range(0, microphones.shape[1], rate // 10)]
    for name in given.models:
        recognise = load_recogniser(name)
        heard = {"microphone": recognise(torch.from_numpy(microphones[:1]), rate) * len(dry)}
        for way, kind in ("live", Separator), ("file", OfflineSeparator):
            separator = kind(len(microphones), len(dry), rate, source_model=given.source_model)
            lines = list(transcribe(chunks, separator, recognise))
            heard[way] = [" ".join(text for part, text in lines if part.talker == k) for k in range(len(dry))]
        heard["dry voices"] = recognise(torch.from_numpy(dry), rate)
        rates = (f"{way} {word_errors(spoken_texts(), texts):.0%}" for way, texts in heard.items())
        print(name, *rates, sep=", ", flush=True)


if __name__ == "__main__":
    main()
