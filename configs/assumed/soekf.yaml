defaults:
  - /forward/soekf@_here_
