defaults:
  - simulated
  - _self_
  - override /system@_global_.system: none

path: ""  # required. OmegaConf would not let ??? replace the null above.
window: 100
