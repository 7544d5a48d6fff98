defaults:
  - simulated
  - _self_
  - override /system: none

path: ???
window: 100
