defaults:
  - /forward/rkhs_ukf@_here_
