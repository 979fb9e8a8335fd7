"""Processes of one machine that meet without opening a port to the network."""

import atexit
import os
import socket
import sys
from typing import Any

import torch.distributed
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

_ADDRESS = "127.0.0.1"
_INTERFACES = {"linux": "lo", "darwin": "lo0"}


class LoopbackDDP(DDPStrategy):
    """DDP that listens only on the loopback interface, when Lightning starts all of its processes on one machine.

    PyTorch's rendezvous otherwise listens on every interface, whatever MASTER_ADDR says, and asks for no password.
    With several nodes, or under a cluster's launcher, this is plain DDP.
    """

    def setup_distributed(self) -> None:
        is_local = self.num_nodes == 1 and isinstance(self.cluster_environment, LightningEnvironment)
        if is_local and not torch.distributed.is_initialized():
            self._meet()
        super().setup_distributed()  # takes over a group that exists

    def _meet(self) -> None:
        assert self.cluster_environment is not None
        if interface := _INTERFACES.get(sys.platform):
            for library in "GLOO", "NCCL":
                os.environ.setdefault(f"{library}_SOCKET_IFNAME", interface)
        self.set_world_ranks()
        port, rank, size = self.cluster_environment.main_port, self.global_rank, self.world_size
        patience = self._timeout or torch.distributed.constants.default_pg_timeout
        listener = socket.create_server((_ADDRESS, port)).detach() if rank == 0 else None
        store = torch.distributed.TCPStore(_ADDRESS, port, size, rank == 0, patience, master_listen_fd=listener)
        backend = self._get_process_group_backend()
        torch.distributed.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=patience)
        atexit.register(_leave)


def local_strategy(given: Any) -> dict[str, LoopbackDDP]:
    """The argument to add to a LightningCLI's `given` Trainer arguments, if they start plain DDP on one machine."""
    if given.strategy not in ("auto", "ddp") or given.num_nodes != 1:
        return {}
    trial = Trainer(accelerator=given.accelerator, devices=given.devices, logger=False)
    return {"strategy": LoopbackDDP()} if trial.num_devices > 1 else {}


def _leave() -> None:
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
