defaults:
  - ickf

correntropy: {_target_: torchinv.MixtureCorrentropy, bandwidths: [3.0, 6.0], share: 0.5, iterations: 3}
