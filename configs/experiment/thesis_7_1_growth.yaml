# @package _global_
defaults:
  - override /system: growth

title: "Growth model (7.4.1)"
about: >
  The horizon is ours. The EKF's errors are heavy-tailed, so comparisons that involve it are wide. The GPF follows
  the printed I-GPF, and fits one Gaussian to a prediction that here has two modes. The thesis does not print its
  forward GPF, and one with `redraw_prediction=false` is about as accurate as the PF. With 25 particles, the PF and
  the GPF often collapse, which raises their NCI.

data:
  test_runs: 250

attackers:
  EKF: ekf
  PF: {_target_: torchinv.PF, particles: 25}
  GPF: {_target_: torchinv.GPF, particles: 25}
  EnKF: {_target_: torchinv.EnKF, members: 25, sampled_gain: if_possible}

defenders:
  I-EKF:
    _target_: torchinv.InverseEKF
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-PF:
    _target_: torchinv.InversePF
    particles: 50
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-GPF:
    _target_: torchinv.InverseGPF
    particles: 50
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-EnKF:
    _target_: torchinv.InverseEnKF
    sampled_gain: if_possible
    members: 50

claims:
  - says: The PF, the GPF and the EnKF beat the EKF.
    checks:
      - rmse(PF) < rmse(EKF)
      - rmse(GPF) < rmse(EKF)
      - rmse(EnKF) < rmse(EKF)
  - says: The EnKF is the most accurate.
    checks:
      - rmse(EnKF) < rmse(PF)
      - rmse(EnKF) < rmse(GPF)
  - says: The PF and the GPF are about as accurate.
    checks:
      - rmse(PF) ~ rmse(GPF)
  - says: Against the sampling attackers, the I-EKF is the worst.
    checks:
      - rmse(I-EKF / PF) > rmse(I-PF / PF)
      - rmse(I-EKF / GPF) > rmse(I-PF / GPF)
      - rmse(I-EKF / EnKF) > rmse(I-PF / EnKF)
      - rmse(I-EKF / PF) > rmse(I-GPF / PF)
      - rmse(I-EKF / GPF) > rmse(I-GPF / GPF)
      - rmse(I-EKF / EnKF) > rmse(I-GPF / EnKF)
      - rmse(I-EKF / PF) > rmse(I-EnKF / PF)
      - rmse(I-EKF / GPF) > rmse(I-EnKF / GPF)
      - rmse(I-EKF / EnKF) > rmse(I-EnKF / EnKF)
  - says: Against them, the I-EnKF is the best.
    checks:
      - rmse(I-EnKF / PF) < rmse(I-PF / PF)
      - rmse(I-EnKF / GPF) < rmse(I-PF / GPF)
      - rmse(I-EnKF / EnKF) < rmse(I-PF / EnKF)
      - rmse(I-EnKF / PF) < rmse(I-GPF / PF)
      - rmse(I-EnKF / GPF) < rmse(I-GPF / GPF)
      - rmse(I-EnKF / EnKF) < rmse(I-GPF / EnKF)
  - says: Against them, the I-PF and the I-GPF do alike.
    checks:
      - rmse(I-PF / PF) ~ rmse(I-GPF / PF)
      - rmse(I-PF / GPF) ~ rmse(I-GPF / GPF)
      - rmse(I-PF / EnKF) ~ rmse(I-GPF / EnKF)
  - says: Against the EKF, the I-GPF is the best.
    checks:
      - rmse(I-GPF / EKF) < rmse(I-EKF / EKF)
      - rmse(I-GPF / EKF) < rmse(I-PF / EKF)
      - rmse(I-GPF / EKF) < rmse(I-EnKF / EKF)
  - says: The NCI of the PF and of the GPF is about zero.
    checks:
      - nci(PF) ~ 0
      - nci(GPF) ~ 0
  - says: Against the EKF, the I-PF is the most credible.
    checks:
      - off(I-PF / EKF) < off(I-EKF / EKF)
      - off(I-PF / EKF) < off(I-GPF / EKF)
      - off(I-PF / EKF) < off(I-EnKF / EKF)
  - says: Against the EKF, the I-GPF and the I-EnKF are underconfident.
    checks:
      - nci(I-GPF / EKF) < 0
      - nci(I-EnKF / EKF) < 0
