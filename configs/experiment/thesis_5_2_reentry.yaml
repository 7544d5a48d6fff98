# @package _global_
defaults:
  - override /system: reentry

title: "Re-entry (5.3.2)"
about: >
  Errors and NCI are those of the position, in km.

data:
  test_runs: 100
  components: [0, 1]

attackers:
  EKF: ekf
  UKF: {_target_: torchinv.UKF, kappa: 2.5}

defenders:
  I-EKF: iekf
  I-UKF:
    _target_: torchinv.InverseUKF
    kappa: 3.5
    assumed: {_target_: torchinv.UKF, kappa: 2.5}

claims:
  - says: The I-UKF's error and bound are below the forward UKF's.
    checks:
      - rmse(I-UKF / UKF) < rmse(UKF)
      - bound(I-UKF / UKF) < bound(UKF)
  - says: The I-UKF's NCI is about zero.
    checks:
      - nci(I-UKF / UKF) ~ 0
  - says: The forward UKF and EKF are underconfident.
    checks:
      - nci(UKF) < 0
      - nci(EKF) < 0
  - says: The UKF and the EKF do alike, so the I-UKF does as well against either.
    checks:
      - rmse(UKF) ~ rmse(EKF)
      - rmse(I-UKF / EKF) ~ rmse(I-UKF / UKF)
  - says: The I-EKF's error and NCI are like the I-UKF's.
    checks:
      - rmse(I-EKF / EKF) ~ rmse(I-UKF / UKF)
      - nci(I-EKF / EKF) ~ nci(I-UKF / UKF)
