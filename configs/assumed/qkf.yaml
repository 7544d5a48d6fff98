defaults:
  - /forward/qkf@_here_
