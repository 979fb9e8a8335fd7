# torchbss.OfflineSeparator: talkers in a room, with the future in view.
model:
  method: room
  sources: 2
  causal: false
