# torchbss.Separator: talkers in a room, causally.
model:
  method: room
  sources: 2
  causal: true
  options: {}  # keywords of the layer, such as {memory: 2.0}
