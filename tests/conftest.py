import torch

# The tests' tensors are small: a second thread only adds waiting.
torch.set_num_threads(1)
