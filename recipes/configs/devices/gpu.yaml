# One GPU. Batches are sized from its free memory, unless data.batch_size is set.
trainer:
  accelerator: gpu
  devices: 1
