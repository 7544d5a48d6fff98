# @package _global_
defaults:
  - override /system: lorenz63

title: "Lorenz-63, RKHS filters (6.3.2)"
about: >
  The RKHS attacker knows nothing either. As in the thesis, the inverse RKHS filters know nothing and do not use x,
  so their state has no fixed meaning, and their RMSE says little about what they have learned. Here the
  observations are far smaller than the thesis's first guess at their noise, so the RKHS filters hardly move. The
  error of one against the other is only the distance between their starts.

data:
  test_runs: 50

attackers:
  UKF: {_target_: torchinv.UKF, kappa: 1.5}
  RKHS-UKF:
    _target_: torchinv.RKHSUKF
    kappa: 3
    known: []
    dictionary: {_target_: torchinv.SlidingWindow, size: 15}
    kernel_width: 4.472  # sqrt(20)
    rescale_noise: false

defenders:
  I-UKF:
    _target_: torchinv.InverseUKF
    kappa: 2
    assumed: {_target_: torchinv.UKF, kappa: 1.5}
  I-RKHS-UKF:
    _target_: torchinv.InverseRKHSUKF
    use_state: false
    kappa: 3
    known: []
    dictionary: {_target_: torchinv.SlidingWindow, size: 15}
    kernel_width: 4.472  # sqrt(20)
    rescale_noise: false

claims:
  - says: The RKHS-UKF is less accurate than the UKF.
    checks:
      - rmse(RKHS-UKF) > rmse(UKF)
  - says: The I-UKF has the error of its UKF.
    checks:
      - rmse(I-UKF / UKF) ~ rmse(UKF)
  - says: Against the UKF, the I-RKHS-UKF is worse than the I-UKF.
    checks:
      - rmse(I-RKHS-UKF / UKF) > rmse(I-UKF / UKF)
  - says: Against the RKHS-UKF, it has the lowest error of all.
    moot: Neither filter moves far from its start.
    checks:
      - rmse(I-RKHS-UKF / RKHS-UKF) < rmse(UKF)
      - rmse(I-RKHS-UKF / RKHS-UKF) < rmse(RKHS-UKF)
      - rmse(I-RKHS-UKF / RKHS-UKF) < rmse(I-UKF / UKF)
      - rmse(I-RKHS-UKF / RKHS-UKF) < rmse(I-UKF / RKHS-UKF)
      - rmse(I-RKHS-UKF / RKHS-UKF) < rmse(I-RKHS-UKF / UKF)
  - says: Against the RKHS-UKF, the I-UKF's error is below that attacker's own.
    moot: That attacker hardly moves.
    checks:
      - rmse(I-UKF / RKHS-UKF) < rmse(RKHS-UKF)
  - says: The I-RKHS-UKF is a little overconfident against the UKF, and underconfident against the RKHS-UKF.
    checks:
      - nci(I-RKHS-UKF / UKF) >~ 0
      - nci(I-RKHS-UKF / RKHS-UKF) < 0
