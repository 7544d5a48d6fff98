"""`predict` streams its input."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import assert_close, cli, cli_error, seeded
from torchinv.data import delimited
from torchinv.training import prediction

pytestmark = pytest.mark.filterwarnings("ignore:.*has only this row")
VAN_DER_POL = ("system=van_der_pol_continuous", "dtype=float64")


@pytest.fixture
def log(tmp_path):
    """Runs of unequal length, with uneven steps and missing actions, interleaved by time."""
    rng, lengths = np.random.default_rng(0), [30, 7, 19, 12, 30]
    runs = [
        pd.DataFrame({"run": f"r{run}", "t": rng.uniform(0.05, 0.15, length).cumsum()})
        for run, length in enumerate(lengths)
    ]
    frame = pd.concat(runs)
    frame[["x0", "x1", "a0"]] = rng.normal(size=(len(frame), 3))
    frame.loc[rng.random(len(frame)) < 0.2, "a0"] = np.nan
    frame.sort_values("t").to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


def predicted(source, *overrides):
    output = source.with_name("out.tsv")
    cli("predict", *overrides, f"input={source}", f"output={output}", "overwrite=true")
    return pd.read_csv(output, sep="\t")


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{}, {"MAX_STEPS": 4}, {"RUNS": 2, "MAX_ROWS": 9}], ids=str)
def test_pieces_give_the_estimates_of_the_whole(log, monkeypatch, sizes):
    monkeypatch.setattr(delimited, "BLOCK_CELLS", 1)
    for name, size in sizes.items():
        monkeypatch.setattr(prediction, name, size)
    written, source = predicted(log, *VAN_DER_POL, "inverse=iekf"), pd.read_csv(log)
    assert written[["run", "t"]].equals(source[["run", "t"]])
    data = ti.read_logs(log, first_dt=0.1)
    out = ti.InverseEKF(ti.systems.VanDerPol(substeps=2).double())(data.x, data.a, **data.context)
    places = pd.factorize(source.run)[0], written.k.to_numpy() - 1
    assert_close(torch.cat([out.mean, out.std], -1)[places], written.to_numpy()[:, 3:].astype(float))


@pytest.mark.slow
def test_a_particle_filter_does_not_depend_on_the_format_or_the_interleaving(log):
    frame, interleaved = pd.read_csv(log), predicted(log, *VAN_DER_POL)
    order = np.argsort(pd.factorize(frame.run)[0], kind="stable")
    frame.iloc[order].to_parquet(log.with_suffix(".parquet"))
    assert predicted(log.with_suffix(".parquet"), *VAN_DER_POL).equals(interleaved.iloc[order].reset_index(drop=True))


def test_a_checkpoint_predicts_what_its_module_does(trained, log, monkeypatch):
    monkeypatch.setattr(prediction, "MAX_STEPS", 4)
    pd.read_csv(log).query("run == 'r0'")[["x0", "a0"]].to_csv(log, index=False)
    data = ti.read_logs(log).to(torch.float32)
    expected = ti.load(trained / "best.ckpt")(data.x, data.a, generator=seeded())
    assert_close(expected.mean.flatten(), predicted(log, f"checkpoint={trained / 'best.ckpt'}").mean0.tolist(), 1e-3)


def test_copied_text_is_not_a_formula(tmp_path):
    (tmp_path / "in.csv").write_text("run,k,@t,x0,a0\n=1+1,-A1,-1.5e-3,1,2\n007,+2,1772424693000000001,1,2\n")
    cli("predict", "system=growth", "data.columns.time=@t", f"input={tmp_path}", f"output={tmp_path / 'out.txt'}")
    starts = [line.split(",")[:3] for line in (tmp_path / "out.txt").read_text().splitlines()]
    assert starts == [["run", "k", "'@t"], ["'=1+1", "'-A1", "-1.5e-3"], ["007", "+2", "1772424693000000001"]]


@pytest.mark.slow
def test_a_bad_last_row_leaves_the_old_output(log):
    old = log.with_name("out.csv")
    old.write_text("old")
    log.write_text(log.read_text() + "r0,9,1,one,1\n")
    command = ("predict", *VAN_DER_POL, f"input={log}", "overwrite=true")
    assert "line 100, column 'x1'" in cli_error(*command, f"output={old}")
    assert "name it .csv" in cli_error(*command, f"output={old.with_suffix('.parquet')}")
    assert (old.read_text(), len(list(log.parent.iterdir()))) == ("old", 2)


@pytest.mark.slow
def test_times_in_another_unit_are_pointed_out(tmp_path, capsys):
    (tmp_path / "in.csv").write_text("t,x0,a0\n0,1,2\n1000,1,2\n")
    predicted(tmp_path / "in.csv", "system=growth", "data.time_unit=ms")
    assert capsys.readouterr().err == ""
    predicted(tmp_path / "in.csv", "system=growth")
    assert "set data.time_unit" in capsys.readouterr().err


@pytest.mark.slow
def test_too_many_particles_are_refused(log):
    command = ("predict", *VAN_DER_POL, f"input={log}", f"output={log.with_name('out.csv')}")
    assert "the limit is 10,000,000" in cli_error(*command, "inverse.particles=1000000000")
    nested = ("inverse.particles=10000000", "assumed=pf", "assumed.particles=10000000")
    assert "Out of memory" in cli_error(*command, *nested)


@pytest.mark.slow
def test_a_filter_with_a_forward_of_its_own_gets_whole_runs(log, monkeypatch):
    plain = predicted(log, *VAN_DER_POL, "inverse=iekf")

    def forward(self, *sequences, **options):
        out = ti.InverseFilter.forward(self, *sequences, **options)
        return replace(out, mean=out.mean + 1)

    monkeypatch.setattr(ti.InverseEKF, "forward", forward)
    monkeypatch.setattr(prediction, "MAX_STEPS", 4)
    assert predicted(log, *VAN_DER_POL, "inverse=iekf").mean0.to_numpy() == pytest.approx(plain.mean0 + 1)


@pytest.mark.slow
def test_a_copied_row_gets_the_estimate_of_its_original(log, monkeypatch, capsys):
    monkeypatch.setattr(delimited, "BLOCK_CELLS", 1)
    plain, (header, *rows) = predicted(log, *VAN_DER_POL), log.read_text().splitlines(keepends=True)
    repeats = np.where(np.arange(len(rows)) == 20, 40, np.arange(len(rows)) % 3 + 1)  # a whole block of copies, too
    log.write_text(header + "".join(np.repeat(rows, repeats)))
    anyway = capsys.readouterr().err.count("warning")  # The log is noise, which the filter rightly cannot follow.
    assert predicted(log, *VAN_DER_POL).equals(plain.loc[plain.index.repeat(repeats)].reset_index(drop=True))
    said = capsys.readouterr()
    assert f"Wrote {repeats.sum()} rows" in said.out
    assert said.err.count("warning") - anyway == said.err.count(f"counted once: {repeats.sum() - len(rows)}.") == 1


def test_the_time_zone_is_kept(tmp_path):
    times = pd.date_range("2024-03-31 01:59:59", periods=2, freq="s", tz="Europe/Oslo", unit="ms")
    pd.DataFrame({"x0": 1, "a0": 2}, index=times).to_parquet(tmp_path / "in.parquet")
    written = predicted(tmp_path / "in.parquet", "system=growth")
    assert written.t.tolist() == ["2024-03-31T01:59:59.000+01:00", "2024-03-31T03:00:00.000+02:00"]
