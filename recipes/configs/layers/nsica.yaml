# torchbss.NonStationaryICA: moving, noisy instantaneous mixtures.
model:
  method: nsica
  sources: 2
