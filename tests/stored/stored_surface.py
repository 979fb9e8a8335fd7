"""The public names, their arguments and the command's flags, as lists of words."""

import inspect
from importlib import import_module

from torchbss.cli import main

PACKAGES = (
    "corpus",
    "evaluate",
    "frontend",
    "lightning",
    "npca",
    "nsica",
    "particle",
    "resampling",
    "room",
    "statespace",
)
PUBLIC_MODULES = ["torchbss", *(f"torchbss.{package}" for package in PACKAGES)]
# The manual of 0.1.0 named these by the files that hold them.
_BY_FILE = {
    "evaluate.convolutive": ["convolve", "minimum_phase_channels", "simulate_qam", "simulate_semi_nonlinear"],
    "evaluate.crosstalk": ["performance_index"],
    "evaluate.deconvolution": ["intersymbol_interference", "signal_to_interference", "symbol_error_rate"],
    "evaluate.drifting_channels": ["mse_db", "oracle_sources", "simulate_drifting_channels"],
    "evaluate.instantaneous": ["mix_moving", "random_mixing", "rotating_mixing"],
    "evaluate.moving_mixtures": ["moving_mixture"],
    "evaluate.rooms_scenes": ["Conditions", "simulate_scene"],
    "lightning.mixing": ["MixingDataModule"],
    "lightning.training": ["TrainingModule"],
    "room.learned": ["LearnedSourceModel"],
}


def describe():
    """A dict from each public name to its arguments, or from each command to its flags."""
    names = {module: import_module(module).__all__ for module in PUBLIC_MODULES}
    surface = {}
    for module, members in (names | {f"torchbss.{file}": members for file, members in _BY_FILE.items()}).items():
        for name in members:
            member = getattr(import_module(module), name)
            surface[f"{module}.{name}"] = _arguments(member)
            if inspect.isclass(member) and module in PUBLIC_MODULES:
                surface |= {f"{module}.{name}.{key}": _arguments(getattr(member, key)) for key in _attributes(member)}
    return surface | {f"torchbss {name}": _flags(command) for name, command in main.commands.items()}


def _attributes(kind):
    """Those that torchbss defines, without Lightning's hooks."""
    own = {key for base in kind.__mro__ if base.__module__.startswith("torchbss") for key in vars(base)}
    hooks = {key for base in kind.__mro__ if base.__module__.startswith("lightning") for key in vars(base)}
    return sorted(key for key in own - hooks - {"extra_repr"} if not key.startswith("_"))


def _arguments(member):
    """As in a signature, where `name=` has a default and `*` precedes those that only go by keyword."""
    if not (inspect.isfunction(member) or inspect.ismethod(member) or inspect.isclass(member)):
        return []
    words = []
    for name, parameter in inspect.signature(member).parameters.items():
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL) and "*" not in words:
            words.append("*")
        if parameter.kind == parameter.VAR_KEYWORD:
            words.append("**")
        elif parameter.kind != parameter.VAR_POSITIONAL and name != "self":
            words.append(name if parameter.default is parameter.empty else f"{name}=")
    return words


def _flags(command):
    words = []
    for parameter in command.params:
        if parameter.param_type_name == "option":
            value = "" if parameter.is_flag else "="
            choices = getattr(parameter.type, "choices", [""])
            words += [
                f"{flag}{value}{choice}" for flag in parameter.opts + parameter.secondary_opts for choice in choices
            ]
    return words
