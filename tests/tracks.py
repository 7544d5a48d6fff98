"""What the tests of live tracks share."""

import torch

import torchinv as ti
from helpers import seeded, sequences


def simulated(system, steps, **options):
    return ti.simulate(system, ti.EKF(system), 1, steps, seed=1, **options)


def assert_follows(live, data, given_u=True, atol=1e-9, rtol=0.0):
    """Feed the one run of `data` to `live`, whose generator is `seeded()`, and hold each row to one whole call."""
    columns, u = sequences(live.filter, data), data.u if given_u else None
    with torch.no_grad():
        whole = live.filter(*columns, u=u, dt=data.dt, generator=seeded())
    context = {name: column for name, column in {"u": u, "dt": data.dt}.items() if column is not None}
    rows = [
        live.update(*(part[0, j].numpy() for part in columns), **{n: part[0, j].numpy() for n, part in context.items()})
        for j in range(columns[0].shape[1])
    ]
    for name, expected in vars(whole.numpy()).items():
        if expected is not None:
            found = [getattr(row, name) for row in rows][-1 if name == "log_likelihood" else 0 :]
            found = torch.stack([torch.as_tensor(value) for value in found])
            expected = torch.as_tensor(expected).reshape(found.shape)
            torch.testing.assert_close(found, expected, atol=atol, rtol=rtol, msg=lambda text, n=name: f"{n}: {text}")
