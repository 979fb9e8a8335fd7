# Two processes on the CPU. Each takes its share of the cores as threads.
trainer:
  accelerator: cpu
  devices: 2
  strategy: ddp
