from dataclasses import replace

import torch

import torchinv as ti
from helpers import assert_close, seeded
from torchinv.training import scoring


def test_many_particles_go_through_a_few_runs_at_a_time(monkeypatch):
    system = ti.systems.Growth()
    data = replace(ti.simulate(system, ti.EKF(system), 5, 4, seed=0), lengths=torch.tensor([4, 2, 3, 4, 1]))
    inverse, generator = ti.DifferentiableInversePF(1, 1, particles=10).fit_scaling(data).eval(), seeded()
    monkeypatch.setattr(scoring, "CHUNK_SAMPLES", 20)
    out = scoring.run_filter(inverse, data, 0, keep_particles=True)
    assert out.particles.shape == (5, 4, 10, 1)
    for runs in ([0, 1], [2, 3], [4]):
        alone = inverse(data.x[runs], data.a[runs], lengths=data.lengths[runs], generator=generator)
        assert_close(out.mean[runs], alone.mean)
        assert_close(out.log_likelihood[runs], alone.log_likelihood)
