# Several nodes under SLURM. recipes/dataset.sbatch sets num_nodes and devices from its allocation.
trainer:
  accelerator: gpu
  num_nodes: 2
  devices: 4
  strategy: ddp
  plugins:
    # Lightning's requeueing saves a training checkpoint. Here the finished tracks are the checkpoint.
    - class_path: lightning.pytorch.plugins.environments.SLURMEnvironment
      init_args:
        auto_requeue: false
