# A short fine-tuning run for one CPU core. With a GPU, add microphone counts, rows, batches and workers.
model:
  source_model: learned
  truncation: 0.5
  lr: 2.0e-5
data:
  sensors: [2]
  seconds: 6.0
  batch_size: 2
  batches: 6
  validation_batches: 16
trainer:
  max_epochs: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
