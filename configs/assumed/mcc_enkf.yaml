defaults:
  - /forward/mcc_enkf@_here_
