defaults:
  - /forward/imm@_here_
