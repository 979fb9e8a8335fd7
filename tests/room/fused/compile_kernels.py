"""Compile the Triton kernels for NVIDIA's cards, without one, and fail if any spills registers: `make kernels`."""

import argparse
import io
import re
import sys
import tempfile
from contextlib import redirect_stdout
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchbss
from torchbss.room import stft
from torchbss.room.fused.step import over_frames

REPORT = re.compile(r"Function properties for (\w+).*?(\d+) bytes spill stores.*?Used (\d+) registers", re.DOTALL)
SHARED_MEMORY = 48 * 1024  # bytes that any card gives a program


def compile_for(capability, layer, dtype):
    """What ptxas says of each kernel that a frame launches, with the arguments of a real launch."""
    card = mock.Mock()
    card.get_current_device.return_value = capability  # Triton keeps its compiled kernels by device
    card.get_current_target.return_value = GPUTarget("cuda", capability, 32)
    triton.runtime.driver.set_active(card)
    run = triton.JITFunction.run

    def compile_only(kernel, *arguments, warmup, **options):
        compiled = run(kernel, *arguments, warmup=True, **options)
        assert compiled.metadata.shared <= SHARED_MEMORY, f"{kernel} needs too much shared memory"
        assert ".tf32" not in compiled.asm["ptx"], f"{kernel} rounds a product to TF32"

    state = layer._initial_state(torch.zeros(1, layer.sensors, 0, dtype=dtype))
    spectra = torch.zeros(1, layer.sensors, 1, stft.bins_for(layer._hop), dtype=dtype.to_complex())
    with mock.patch.object(triton.JITFunction, "run", compile_only), redirect_stdout(io.StringIO()) as log:
        over_frames(spectra, state, layer._settings, layer.source_model)
    return [(name, int(spilled), int(registers)) for name, spilled, registers in REPORT.findall(log.getvalue())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--sources", type=int, default=2)
    parser.add_argument("--sample-rate", type=int, default=16000)
    parser.add_argument("--tail-ms", type=float)
    parser.add_argument("--capabilities", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    spills = 0
    with tempfile.TemporaryDirectory() as triton.knobs.cache.dir:  # a cached kernel would not reach ptxas
        triton.knobs.nvidia.dump_ptxas_log = True
        for sensors in options.sensors:
            layer = torchbss.Separator(sensors, options.sources, options.sample_rate, tail_ms=options.tail_ms)
            for capability in options.capabilities:
                kernels = compile_for(capability, layer, getattr(torch, options.dtype))
                assert kernels, "ptxas reported nothing"
                spills += sum(spilled for _, spilled, _ in kernels)
                listed = [
                    f"{name} {used}" + f" (SPILLS {spilled} bytes)" * bool(spilled) for name, spilled, used in kernels
                ]
                print(f"{sensors} microphones, sm_{capability}, registers: {', '.join(listed)}", flush=True)
    sys.exit(f"{spills} bytes spill" if spills else 0)


if __name__ == "__main__":
    main()
