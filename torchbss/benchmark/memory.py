"""The peak of the memory in use over a stretch of a program."""

import ctypes
import re
from pathlib import Path

import torch

_STATUS, _CLEAR = Path("/proc/self/status"), Path("/proc/self/clear_refs")
_RESET_PEAK = "5"


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", _STATUS.read_text())[0])


class Peak:
    """From its creation on. On the CPU it needs Linux, where the peak of a process can be reset."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._before: int | None = None
        if device != "cpu":
            torch.cuda.reset_peak_memory_stats(device)
            self._before = torch.cuda.memory_allocated(device)
        elif _CLEAR.exists():
            if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
                trim(0)  # or what an earlier case freed would hide this one's need
            try:
                _CLEAR.write_text(_RESET_PEAK)
            except OSError:
                return
            self._before = _resident("VmRSS")

    def added_bytes(self) -> int | None:
        if self._before is None:
            return None
        peak = _resident("VmHWM") if self._device == "cpu" else torch.cuda.max_memory_allocated(self._device)
        return max(0, peak - self._before)
