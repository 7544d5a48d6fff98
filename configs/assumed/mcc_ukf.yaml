defaults:
  - /forward/mcc_ukf@_here_
