# torchbss.KalmanNPCA: instantaneous mixtures.
model:
  method: npca
  sources: 2
