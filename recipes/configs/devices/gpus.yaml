# Every GPU of this machine, one process each.
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
