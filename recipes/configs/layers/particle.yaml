# torchbss.MarginalizedParticleFilter: short time-varying channels.
model:
  method: particle
  sources: 2
