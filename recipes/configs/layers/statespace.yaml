# torchbss.StateSpaceDeconvolution: convolutive mixtures with short filters.
model:
  method: statespace
  sources: 2
