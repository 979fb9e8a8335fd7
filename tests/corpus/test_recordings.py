import pytest

from torchbss.corpus import find_recordings


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def ids(*paths):
    return [recording.id for recording in find_recordings(*paths)]


def test_a_tree_keeps_its_shape_without_hidden_files_and_notes(tmp_path):
    touch(tmp_path, "a/b.flac", "a/take 1.2.WAV", "z.ogg", "a/._b.flac", ".cache/c.wav", "notes.txt")
    assert ids(tmp_path) == ["a/b", "a/take 1.2", "z"]


@pytest.mark.parametrize(("name", "expected"), [("b.flac", "b"), ("b", "b"), ("...wav", "...wav")])
def test_a_single_file_is_named_by_its_stem(tmp_path, name, expected):
    touch(tmp_path, name)
    assert ids(tmp_path / name) == [expected]


def test_no_two_inputs_share_an_id(tmp_path):
    touch(tmp_path, "a.wav", "a.flac", "a_wav.ogg")
    assert ids(tmp_path) == ["a_flac", "a_wav_", "a_wav"]


def test_links_are_followed_but_not_in_circles_or_into_the_output(tmp_path):
    touch(tmp_path, "in/a.wav", "elsewhere/b.wav", "in/out/a/s1.wav")
    (tmp_path / "in/linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "in/loop").symlink_to(tmp_path / "in")
    (tmp_path / "in/latest").symlink_to(tmp_path / "in/out/a")
    assert ids(tmp_path / "in", tmp_path / "in/out") == ["a", "linked/b"]


def test_input_may_lie_inside_the_output(tmp_path):
    touch(tmp_path, "in/a.wav")
    assert ids(tmp_path / "in", tmp_path) == ["a"]


@pytest.mark.parametrize(
    ("file", "source", "output"),
    [("in/a.wav", "in", "in"), ("in/in.wav", "in", "."), ("s1/s1.wav", "s1/s1.wav", ".")],
)
def test_output_that_would_mix_with_the_input_is_refused(tmp_path, file, source, output):
    touch(tmp_path, file)
    with pytest.raises(ValueError, match="choose another output folder"):
        find_recordings(tmp_path / source, tmp_path / output)


def test_an_input_linked_to_a_tracks_place_is_refused(tmp_path):
    touch(tmp_path, "out/a/s2.wav")
    (tmp_path / "a.wav").symlink_to(tmp_path / "out/a/s2.wav")
    with pytest.raises(ValueError, match="would replace the input"):
        find_recordings(tmp_path / "a.wav", tmp_path / "out")


def test_a_folder_without_audio_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no audio files"):
        find_recordings(tmp_path)
