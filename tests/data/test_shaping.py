"""lag, skip, centre and where, against slices of the arrays from which the log was written."""

import numpy as np
import pandas as pd
import pytest

import torchinv as ti

X, A, XHAT, U = np.random.default_rng(0).normal(50, 10, size=(4, 3, 20))
RUN, ROW = np.indices(X.shape).reshape(2, -1)
COLUMNS = ti.Columns(x=["target"], a=["response"])


@pytest.fixture
def table():
    values = {"target": X, "response": A, "xhat0": XHAT, "u0": U}
    return pd.DataFrame(
        {"run": RUN, "k": ROW + 1, "width": 11 + 2 * (RUN % 2)} | {n: v.ravel() for n, v in values.items()}
    )


@pytest.fixture
def read(tmp_path):
    def written_and_read(table, columns=COLUMNS, **options):
        table.to_csv(tmp_path / "log.csv", index=False)
        return ti.read_logs(tmp_path / "log.csv", columns, **options)

    return written_and_read


def assert_holds(tensor, *components):
    np.testing.assert_allclose(tensor.numpy(), np.stack(components, -1), atol=1e-12)


def centred(values):
    return values - np.nanmean(values, 1, keepdims=True)


@pytest.mark.parametrize("order", [["run", "k"], ["k", "run"]])
def test_lag_then_skip_then_centre(table, read, order, monkeypatch):
    for module in ("delimited", "shaping"):
        monkeypatch.setattr(f"torchinv.data.{module}.BLOCK_CELLS", 1)
    data = read(table.sort_values(order), lag=3, skip=2, centre=True)
    x = X[:, 2:17]
    assert_holds(data.x, centred(x))
    assert_holds(data.a, centred(A[:, 5:]))
    assert_holds(data.xhat - data.x, XHAT[:, 2:17] - x)
    assert_holds(data.u, U[:, 2:17])
    assert data.tags["mean(x0)"] == pytest.approx(x.mean(1))
    assert data.tags["width"] == (11, 13, 11)


def test_a_column_in_two_roles(table, read):
    both = ti.Columns(x=["target", "response"], a=["response"], xhat=[])
    assert_holds(read(table, both, lag=1).x, X[:, :-1], A[:, :-1])
    data = read(table, both, lag={"Response": 4, "u0": -1}, centre=["response"])
    assert_holds(data.x, X[:, 1:16], centred(A[:, 5:]))
    assert_holds(data.a, centred(A[:, 5:]))
    assert_holds(data.u, U[:, :15])


def test_a_log_of_measurements_lags_y_and_one_of_states_needs_no_action(table, read):
    data = read(table, ti.Columns(x=["target"], y=["response"], xhat=[]), lag=2)
    assert_holds(data.x, X[:, :-2])
    assert_holds(data.y, A[:, 2:])
    assert read(table, ti.Columns(x=["target"], a=[]), skip=1).a.shape == (3, 19, 0)
    with pytest.raises(ti.InputError, match="plain lag moves the actions"):
        read(table, ti.Columns(x=["target"], a=[]), lag=1)


def test_missing_values_and_short_runs(table, read):
    table = table[(RUN == 0) | (np.where(RUN == 1, 4, 12) > ROW)].copy()
    table.loc[[5, 6, *range(40, 52)], "response"] = np.nan
    with pytest.warns(UserWarning, match="take 4 rows from each run, which leaves out 1 of them: '1'"):
        data = read(table, lag=3, skip=1, centre=True)
    assert (data.lengths.tolist(), data.tags["run"]) == ([16, 8], (0, 2))
    assert_holds(data.a[:1], centred(table["response"].to_numpy()[None, 4:20]))
    assert_holds(data.x[1:, :8], centred(X[2:, 1:9]))
    assert data.a[1].isnan().all()


def test_the_gaps_stay_with_x(table, read):
    data = read(table.assign(t=ROW**2), lag=2, skip=1)
    assert data.dt[0].tolist() == list(range(1, 35, 2))


@pytest.mark.parametrize(
    ("where", "runs", "rows"),
    [
        ({"width": 11}, [0, 2], slice(None)),
        ({"Run": ["1", 2.0], "width": None}, [1, 2], slice(None)),
        ({"k": {"min": 3, "max": 9}, "width": {"min": 12}}, [1], slice(2, 9)),
        ({"good": True}, [0, 1, 2], slice(5, None)),
    ],
)
def test_where(table, read, where, runs, rows):
    data = read(table.assign(good=ROW >= 5), where=where)
    assert_holds(data.x, X[runs, rows])
    assert data.tags["run"] == tuple(runs)


@pytest.mark.parametrize("keys", [["k"], ["t"], ["k", "t"], []])
def test_a_gap_breaks_the_run(table, read, keys):
    rest = (RUN == 1) & (ROW >= 6) & (ROW < 9)
    table = table.assign(t=ROW / 10, phase=np.where(rest, "rest", "track"), **{f"extra{n}": rest for n in range(4)})
    table.loc[rest, "target"] = np.nan
    with pytest.warns(UserWarning, match="line 31: where leaves out the rows before this one"):
        data = read(table.drop(columns=list({"k", "t"} - set(keys))), where={"phase": "track"}, lag=1)
    assert (data.lengths.tolist(), data.tags["run"]) == ([19, 5, 10, 19], (0, 1, 1, 2))
    assert_holds(data.a[1:2, :5], A[1:2, 1:6])
    assert_holds(data.x[2:3, :10], X[1:2, 9:19])
    assert data.tags["phase"] == ("track",) * 4


@pytest.mark.parametrize("order", [["who", "run", "k"], ["run", "k", "who"]])
@pytest.mark.parametrize("who", ["ann", "bo"])
def test_other_rows_with_the_same_keys_leave_no_gap(table, read, order, who):
    both = pd.concat([table.assign(who="ann"), table.assign(who="bo", target=-table["target"])]).sort_values(order)
    assert_holds(read(both, where={"who": who}).x, X if who == "ann" else -X)


def test_a_value_that_no_row_has_is_pointed_out(table, read):
    with pytest.warns(UserWarning, match="has the value 31. The column 'width' has '11', '13'"):
        read(table, where={"width": [11, 31]})


def test_another_spelling_is_pointed_out(table, read):
    with pytest.warns(UserWarning, match="line 42, column 'who': 'Ann.' is left out"):
        read(table.assign(who=np.array(["ann", "bo", "Ann."])[RUN]), where={"who": "ann"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 1.5}, "lag must be a whole number"),
        ({"lag": {"response": True}}, "lag must be a whole number"),
        ({"lag": 10**30}, "lag must be a whole number"),
        ({"lag": {"width": 1}}, "lag names 'width'"),
        ({"lag": 15, "skip": 5}, "the longest has only 20"),
        ({"skip": -1}, "skip"),
        ({"centre": "target"}, "centre must be true, false or a list"),
        ({"centre": ["xhat0"]}, "centre names 'xhat0'"),
        ({"where": "width == 11"}, "where must map"),
        ({"where": {"width": []}}, "where.width must be"),
        ({"where": {"width": {"above": 1}}}, "where.width must be"),
        ({"where": {"height": 1}}, "where names the column 'height'"),
        ({"where": {"width": 12}}, "leaves no row .* has '11', '13'"),
    ],
)
def test_bad_options_are_refused(table, read, options, message):
    with pytest.raises(ti.InputError, match=message):
        read(table, **options)
