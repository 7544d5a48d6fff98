"""What holds for any input, of the linear algebra, the resamplers and the log reader."""

import csv
import io
import math
import unicodedata
from datetime import datetime, timedelta, timezone
from itertools import accumulate
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays, mutually_broadcastable_shapes

import torchinv as ti
from helpers import assert_close, double, seeded
from torchinv import resampling
from torchinv.core import linalg, unrolled
from torchinv.data import logs
from torchinv.data.reader import Dialect, LogReader
from torchinv.resampling import standard

quick = settings(
    max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
dtypes = st.sampled_from([torch.float32, torch.float64])
switches = st.sampled_from([0, math.inf])  # a fast path is always taken, or never
seeds = st.integers(0, 2**32)


def whole_numbers(shape, largest=3):
    return arrays(np.int64, shape, elements=st.integers(-largest, largest), fill=st.nothing()).map(double)


@st.composite
def factors(draw, singular=False):
    """Two well-conditioned Cholesky factors. If `singular`, any of their columns may be zero."""
    dim = draw(st.integers(1, unrolled.MAX_FACTOR_DIM + 1))
    lower = draw(whole_numbers((2, dim, dim))).tril(-1) / 7 + torch.eye(dim)
    return lower * (draw(whole_numbers((2, 1, dim), 1)).abs() if singular else 1)


@quick
@given(st.data(), mutually_broadcastable_shapes(num_shapes=2, max_dims=2, max_side=2), switches)
def test_a_product_of_whole_numbers_is_exact(data, batches, switch):
    rows, terms, columns = (data.draw(st.integers(0, 4)) for _ in range(3))
    left = data.draw(whole_numbers((*batches.input_shapes[0], rows, terms)))
    right = data.draw(whole_numbers((*batches.input_shapes[1], terms, columns)))
    with patch.object(unrolled, "MIN_BATCH", switch):
        assert torch.equal(linalg.matmul(left, right), left @ right)


@quick
@given(st.data(), factors(singular=True), dtypes, switches)
def test_cholesky_rebuilds_a_matrix_of_any_rank_in_any_units(data, lower, dtype, switch):
    units = 10 ** data.draw(whole_numbers((lower.shape[-1], 1), 8))
    with patch.object(unrolled, "MIN_BATCH", switch):
        factor = linalg.cholesky((units * lower @ (units * lower).mT).to(dtype)).double() / units
    assert torch.equal(factor, factor.tril())
    assert linalg.diagonal(factor).min() >= 0
    assert_close(factor @ factor.mT, lower @ lower.mT, atol=100 * torch.finfo(dtype).eps)


@quick
@given(st.data(), factors(), switches)
def test_a_whitener_gives_the_density_of_whatever_is_observed(data, lower, switch):
    cov, residual = lower @ lower.mT, data.draw(whole_numbers(lower.shape[:-1]))
    observed = data.draw(arrays(bool, residual.shape).map(torch.tensor))
    with patch.object(unrolled, "MIN_BATCH", switch):
        log_prob = linalg.whitener(cov, observed).log_prob(residual)
    for run, seen in enumerate(observed):
        part, error = cov[run][seen][:, seen], residual[run][seen]
        assert_close(log_prob[run], -(error @ part.inverse() @ error + (math.tau * part).logdet()) / 2)


@quick
@given(st.data(), factors(singular=True), dtypes, switches)
def test_a_sandwich_is_exactly_symmetric(data, lower, dtype, switch):
    outer, inner = data.draw(whole_numbers((3, lower.shape[-1]))) / 7, lower @ lower.mT
    with patch.object(unrolled, "MIN_BATCH", switch):
        result = linalg.sandwich(outer.to(dtype), inner.to(dtype))
    assert torch.equal(result, result.mT)
    assert_close(result, outer @ inner @ outer.T, atol=100 * torch.finfo(dtype).eps)


@st.composite
def clouds(draw):
    """Positions with ties, and log-weights that may be equal, vanishing or -inf."""
    logits = draw(st.lists(st.floats(-5, 5) | st.sampled_from([0, -80, -1e4, -math.inf]), max_size=16))
    logits.insert(draw(st.integers(0, len(logits))), 0.0)
    positions, dtype = draw(whole_numbers((len(logits), draw(st.integers(1, 3))))), draw(dtypes)
    return positions.to(dtype), torch.tensor(logits, dtype=dtype).log_softmax(0)


@pytest.mark.parametrize(
    ("name", "fewer", "more"),
    [("Systematic", 1, 1), ("Stratified", 2, 2), ("Residual", 1, math.inf), ("Multinomial", math.inf, math.inf)],
)
@quick
@given(clouds(), seeds, switches)
def test_a_scheme_copies_in_proportion_and_never_the_weightless(name, fewer, more, cloud, seed, switch):
    positions, log_weights = cloud
    with patch.object(standard, "MIN_BISECTED", switch):
        out = getattr(resampling, name)()(positions, log_weights, seeded(seed))
    count, weights = len(positions), log_weights.exp()
    assert out.ancestors.shape == (count,)
    assert weights[out.ancestors].min() > 0
    assert_close(out.log_weights, -math.log(count))
    surplus = out.ancestors.bincount(minlength=count) - count * weights
    assert -fewer - 1e-5 < surplus.min() <= surplus.max() < more + 1e-5


@quick
@given(clouds(), seeds, st.sampled_from([0, 0.1, 0.7, 1]))
def test_soft_weights_undo_the_mixing(cloud, seed, mixing):
    positions, log_weights = cloud
    out = resampling.Soft(mixing)(positions, log_weights, seeded(seed))
    chosen = log_weights.double().exp()[out.ancestors]
    assert_close(out.log_weights.exp(), chosen / (len(positions) * mixing * chosen + 1 - mixing), atol=1e-6, rtol=1e-5)


@quick
@given(clouds(), st.sampled_from([0.5, 2.0]))
def test_transport_keeps_the_mean_and_never_widens_the_cloud(cloud, epsilon):
    positions, log_weights = (part.double() for part in cloud)
    weights = log_weights.softmax(0)
    out = resampling.OptimalTransport(epsilon, max_iterations=10**5)(positions, log_weights).positions(positions)
    assert_close(out.mean(0), weights @ positions, atol=1e-7)
    assert (out.square().mean(0) <= weights @ positions.square() + 1e-6).all()


numbers = st.floats(allow_nan=False, allow_infinity=False)
run_ids = st.sampled_from(["007", "7", "400e14", "NA", "1,5"]) | st.text('aé1 ,;"|#=', min_size=1, max_size=5).map(
    lambda text: unicodedata.normalize("NFC", text).strip() or "b"
)
# Each row is (run, x0, a0). Runs are interleaved, and None is a missing action.
tables = st.lists(run_ids, min_size=1, max_size=3).flatmap(
    lambda ids: st.lists(st.tuples(st.sampled_from(ids), numbers, st.none() | numbers), min_size=1, max_size=8)
)
only_guesses_warn = pytest.mark.filterwarnings("ignore:.*(has only this row|is read as cp1252)")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "log"


def assert_holds(path, rows):
    reader = LogReader(path, ti.Columns(), Dialect())
    data = logs.read_whole(reader)
    assert reader.run_ids == list(dict.fromkeys(row[0] for row in rows))
    for index, run_id in enumerate(reader.run_ids):
        expected = np.array([row[1:] for row in rows if row[0] == run_id], dtype=float)
        np.testing.assert_array_equal(torch.cat([data.x, data.a], -1)[index, data.active[index]], expected, strict=True)


@st.composite
def as_text(draw, rows):
    """The rows, saved in one of the ways in which people do."""
    delimiter, newline = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    mark = "." if delimiter == "," else draw(st.sampled_from(".,"))
    missing, order = draw(st.sampled_from(["", "NaN", "NA", "#N/A"])), draw(st.permutations(range(4)))
    spell = draw(st.sampled_from([str, str.upper, " {} ".format]))
    file = io.StringIO(newline="")
    file.write(draw(st.sampled_from(["", "\n", "Flight 7, day 2\n", "# x0 in m\n# a0 in °\n"])).replace("\n", newline))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(file, delimiter=delimiter, lineterminator=newline, quoting=quoting)
    writer.writerow([spell(["run", "x0", "a0", "note"][index]) for index in order])
    for run_id, *values in rows:
        cells = [run_id, *(missing if v is None else repr(v).replace(".", mark) for v in values), f'5°; "a",{newline}b']
        writer.writerows([[cells[index] for index in order], *draw(st.sampled_from([[], [[]], [[""] * 4]]))])
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    return file.getvalue().encode(draw(st.sampled_from(encodings)))


@only_guesses_warn
@settings(quick, max_examples=100)
@given(st.data(), tables)
def test_text_in_any_dialect_reads_back_exactly(path, data, rows):
    path.write_bytes(data.draw(as_text(rows)))
    assert_holds(path, rows)


@only_guesses_warn
@quick
@given(tables, st.booleans())
def test_npz_and_parquet_read_back_exactly(path, rows, is_npz):
    ids, x, a = zip(*rows, strict=True)
    columns = {"run": np.array(ids), "x0": np.array(x), "a0": np.array(a, dtype=float)}
    with path.open("wb") as file:
        np.savez(file, **columns) if is_npz else pd.DataFrame(columns).to_parquet(file)
    assert_holds(path, rows)


@quick
@given(st.data(), st.integers(10**18, 4 * 10**18), st.lists(st.integers(1, 10**16), min_size=1, max_size=5))
def test_no_spelling_of_time_loses_a_nanosecond(path, data, start, gaps):
    def as_date(second, nanoseconds):
        zone = timezone(timedelta(minutes=15 * data.draw(st.integers(-48, 56))))
        stamp = datetime.fromtimestamp(second, zone).isoformat()
        return f"{stamp[:19]}.{nanoseconds:09}{stamp[19:]}"

    spell = data.draw(st.sampled_from(["{}{:09}".format, "{}.{:09}".format, "{},{:09}".format, as_date]))
    times = [spell(*divmod(time, 10**9)) for time in accumulate(gaps, initial=start)]
    path.write_text("t;x0;a0\n" + "".join(f"{time};1;2\n" for time in times))
    assert ti.read_logs(path).dt[0, 1:].tolist() == [gap / 10**9 for gap in gaps]


@quick
@given(st.data(), st.integers(0, 3), st.integers(0, 30), st.sampled_from(["fast", "inf", "-1e999", "1_0", "1.2.3"]))
def test_a_bad_cell_is_named_by_line_and_column(path, data, comments, rows_above, cell):
    names, column = ["t", "x0", "a0"], data.draw(st.integers(0, 2))
    rows = [[str(row), "1.5", "2"] for row in range(rows_above + 2)]
    rows[rows_above][column] = cell
    path.write_text("# note\n" * comments + "".join(",".join(row) + "\n" for row in [names, *rows]))
    with pytest.raises(ti.InputError, match=f"log, line {comments + rows_above + 2}, column '{names[column]}'"):
        ti.read_logs(path)
