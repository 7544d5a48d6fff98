# @package _global_
defaults:
  - override /system: bearings_only

title: "Bearings only (7.4.2)"
about: >
  Errors are the RMSE of the position in metres, where the thesis plots relative errors.

data:
  test_runs: 100
  components: [0]

attackers:
  EKF: ekf
  PF: {_target_: torchinv.PF, particles: 100}
  GPF: {_target_: torchinv.GPF, particles: 100}

defenders:
  I-EKF:
    _target_: torchinv.InverseEKF
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-PF:
    _target_: torchinv.InversePF
    particles: 100
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-GPF:
    _target_: torchinv.InverseGPF
    particles: 100
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}

claims:
  - says: The PF and the GPF are a little worse than the EKF.
    checks:
      - rmse(PF) >~ rmse(EKF)
      - rmse(GPF) >~ rmse(EKF)
  - says: The I-PF and the I-GPF are worse than the I-EKF against every attacker.
    checks:
      - rmse(I-PF / EKF) > rmse(I-EKF / EKF)
      - rmse(I-PF / PF) > rmse(I-EKF / PF)
      - rmse(I-PF / GPF) > rmse(I-EKF / GPF)
      - rmse(I-GPF / EKF) > rmse(I-EKF / EKF)
      - rmse(I-GPF / PF) > rmse(I-EKF / PF)
      - rmse(I-GPF / GPF) > rmse(I-EKF / GPF)
  - says: The GPF beats the PF.
    checks:
      - rmse(GPF) < rmse(PF)
  - says: The I-GPF beats the I-PF.
    checks:
      - rmse(I-GPF / EKF) < rmse(I-PF / EKF)
      - rmse(I-GPF / PF) < rmse(I-PF / PF)
      - rmse(I-GPF / GPF) < rmse(I-PF / GPF)
  - says: The inverse filters take longer than the forward ones.
    checks:
      - seconds(I-EKF / EKF) > seconds(EKF)
      - seconds(I-PF / EKF) > seconds(PF)
      - seconds(I-GPF / EKF) > seconds(GPF)
