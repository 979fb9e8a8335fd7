import pytest
import soundfile

from torchbss.cli.demo import DRY_TALKERS


@pytest.fixture(scope="session")
def speech_folder(tmp_path_factory):
    """Six "speakers": thirds of the demo's two voices, as subfolders and as loose files."""
    folder = tmp_path_factory.mktemp("speech")
    voices, rate = soundfile.read(DRY_TALKERS, dtype="float32")
    for voice in range(2):
        for third in range(3):
            path = folder / (f"{voice}-{third}/a.wav" if third else f"{voice}.flac")
            path.parent.mkdir(exist_ok=True)
            soundfile.write(path, voices[(5 * third + 1) * rate : (5 * third + 4) * rate, voice], rate)
    return folder
