defaults:
  - /forward/rkhs_ekf@_here_
