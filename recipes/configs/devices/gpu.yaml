# One GPU. A recursion fills it only through the batch: raise the size until memory or throughput says stop.
trainer:
  accelerator: gpu
  devices: 1
data:
  batch_size: 64
