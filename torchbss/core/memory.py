"""How much memory a device has free, how libraries say that it ran out, and how to get some back."""

import ctypes
import gc
import re
import sys
from contextlib import suppress
from pathlib import Path

import torch

_SHORTAGE = re.compile(
    r"""out.of.((device|host).)?memory   # CUDA, HIP, MPS, XPU and Triton
    | alloc(ation)?_failed               # cuBLAS, cuFFT, cuSOLVER, cuDNN and their twins in ROCm
    | (can.?t|cannot|could.not|failed.to).allocate | not.enough.memory | bad.alloc   # the CPU's allocators, MKL, MAGMA
    # What these libraries say when torch's cache has left them nothing, though they may have other reasons too.
    | (cufft|hipfft|cusolver_status|cudnn_status)_internal_error | (cublas|cudnn)_status_not_initialized
    | unable.to.find.(an.engine|a.valid.cudnn.algorithm)""",
    re.IGNORECASE | re.VERBOSE,
)
_ROOT = Path("/")


def is_out_of_memory(error: BaseException) -> bool:
    """Only torch's own allocator for GPUs raises a type that says so."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError | OSError) and bool(_SHORTAGE.search(str(error)))


def free_bytes(device: torch.device) -> int | None:
    """What this process could still take, if that is known."""
    if device.type == "cpu":
        return _free_on_host()
    if device.type not in ("cuda", "xpu"):
        return None
    driver = getattr(torch, device.type)
    try:
        return int(driver.mem_get_info(device)[0] + driver.memory_reserved(device) - driver.memory_allocated(device))
    except RuntimeError as error:  # a card may be too full even to be asked
        return 0 if is_out_of_memory(error) else None


def _free_on_host() -> int | None:
    """Linux kills a process that takes too much, also if the limit is only that of its container or batch job."""
    known = []
    with suppress(OSError):
        known.append(1024 * _field(_ROOT / "proc/meminfo", "MemAvailable:"))
        for own in re.findall(r"^0::/(.*)", (_ROOT / "proc/self/cgroup").read_text(), re.MULTILINE):
            for group in (_ROOT / "sys/fs/cgroup" / name for name in (own, *Path(own).parents)):
                with suppress(OSError, ValueError):  # it has no limit
                    known.append(int((group / "memory.max").read_text()) - _field(group / "memory.stat", "anon"))
    return min(known, default=None)


def _field(file: Path, name: str) -> int:
    if found := re.search(rf"^{name}\s+(\d+)", file.read_text(), re.MULTILINE):
        return int(found[1])
    raise OSError(f"{file} has no {name}")


def make_room(device: torch.device) -> None:
    """After a shortage. Call it outside the `except` block, whose traceback holds the tensors of the failed work."""
    gc.collect()
    release_free_memory()
    if device.type == "cuda" and torch.cuda.is_initialized():
        torch.backends.cuda.cufft_plan_cache.clear()
    if device.type in ("cuda", "xpu"):
        getattr(torch, device.type).empty_cache()


def release_free_memory() -> None:
    """glibc keeps freed blocks. After many large tensors of varying sizes, they outweigh those in use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
