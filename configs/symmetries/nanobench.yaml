# @package data
# The quadrotor is the same in a mirror, and with its horizontal axes swapped.
symmetries:
  - {px: -px, vx: -vx, sp_ctrltarget_x: -sp_ctrltarget_x, pid_controller_pitch: -pid_controller_pitch}
  - {py: -py, vy: -vy, sp_ctrltarget_y: -sp_ctrltarget_y, pid_controller_roll: -pid_controller_roll}
  - px: py
    py: px
    vx: vy
    vy: vx
    sp_ctrltarget_x: sp_ctrltarget_y
    sp_ctrltarget_y: sp_ctrltarget_x
    pid_controller_roll: pid_controller_pitch
    pid_controller_pitch: pid_controller_roll
