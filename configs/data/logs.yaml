defaults:
  - simulated
  - _self_
  - override /system@_global_.system: none

path: ???
window: 100
