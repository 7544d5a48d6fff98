defaults:
  - /forward/rkhs_enkf@_here_
