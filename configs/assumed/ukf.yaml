defaults:
  - /forward/ukf@_here_
