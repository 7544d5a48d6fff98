defaults:
  - /forward/mcc_ekf@_here_
