defaults:
  - /forward/gspf@_here_
