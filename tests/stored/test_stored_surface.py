"""A program written against a release keeps working: its names, arguments and flags are all still there."""

import json
from pathlib import Path

import pytest
from stored_surface import describe

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def accepts(now, then):
    """Whether every call that fitted the arguments `then` fits those of `now`."""

    def positional(words):
        return [word.rstrip("=") for word in words[: [*words, "*"].index("*")] if word != "**"]

    return (
        positional(now)[: len(positional(then))] == positional(then)
        and all(word in now or f"{word}=" in now for word in then if word != "*")
        and all(word in then or word.endswith(("=", "*")) for word in now)
    )


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("x y= z= * a= b=", True),
        ("x= y= a=", True),
        ("x z= y= * a=", False),
        ("x y * a=", False),
        ("x * y= a=", False),
        ("x y= * b=", False),
        ("x y= * a= b", False),
    ],
)
def test_only_compatible_signatures_pass(now, fits):
    assert accepts(now.split(), ["x", "y=", "*", "a="]) == fits


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_arguments_and_flags_remain(release):
    now, broken = describe(), {}
    for name, text in json.loads(release.read_text()).items():
        is_command = " " in name
        if name not in now or not (
            set(text.split()) <= set(now[name]) if is_command else accepts(now[name], text.split())
        ):
            broken[name] = f"was ({text}), is {now.get(name, 'gone')}"
    assert broken == {}
