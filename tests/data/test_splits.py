from dataclasses import replace

import pytest
import torch

import torchinv as ti
from helpers import seeded
from torchinv.data.splits import NAMES, Log, trained_on


def numbered(*lengths, labelled=None):
    """Each row of x holds 100 x its run + its index."""
    x = (100.0 * torch.arange(len(lengths))[:, None] + torch.arange(max(lengths)))[..., None]
    a = torch.randn(x.shape, generator=seeded())
    xhat = None if labelled is None else x.where(labelled(x), torch.nan)
    data = ti.Trajectories(x=x, a=a, xhat=xhat, dt=x[..., 0], lengths=torch.tensor(lengths))
    return Log(data, [str(run) for run in range(len(lengths))])


def rows(data):
    assert torch.equal(data.dt, data.x[..., 0])
    return [run[active, 0].int().tolist() for run, active in zip(data.x, data.active, strict=True)]


def parts(splits):
    return [rows(getattr(splits, name)) for name in NAMES]


def runs(splits):
    return [[run[0] // 100 for run in part] for part in parts(splits)]


@pytest.mark.parametrize("labelled", [None, torch.isfinite])
def test_runs_are_dealt_out_whole_in_the_order_of_the_seed(labelled):
    log = numbered(*range(2, 12), labelled=labelled)
    splits, order = log.split(None, 0.2, 0.1, seed=0), torch.randperm(10, generator=seeded(0)).tolist()
    assert runs(splits) == [sorted(order[:7]), sorted(order[7:9]), order[9:]]
    assert sorted(run for part in parts(splits) for run in part) == rows(log.data)
    assert splits.whole_runs


def test_a_single_run_is_cut_in_time():
    splits = numbered(10).split(None, 0.2, 0.1, 0)
    assert parts(splits) == [[list(range(7))], [[7, 8]], [[9]]]
    assert not splits.whole_runs


def test_something_must_be_left_for_training():
    with pytest.raises(ti.InputError, match="Nothing is left"):
        numbered(5, 5, 5, 5).split(None, 0.5, 0.5, 0)


@pytest.mark.parametrize("seed", range(5))
def test_every_split_gets_labelled_runs(seed):
    train, val, test = runs(numbered(*[4] * 30, labelled=lambda x: x < 300).split(None, 0.1, 0.1, seed))
    assert (len(train), len(val), len(test)) == (28, 1, 1)
    assert {min(train), *val, *test} == {0, 1, 2}


def test_a_lone_labelled_run_is_cut_within_its_labels_unless_training_can_spare_them():
    log = numbered(20, 3, 3, 3, labelled=lambda x: x < 10)
    train, val, test = parts(log.split(None, 0.2, 0.1, 0))
    assert (len(train), train[0], val, test) == (4, list(range(7)), [[7, 8]], [list(range(9, 20))])
    spared = log.split(None, 0.2, 0.1, 0, "spare")
    assert spared.whole_runs
    assert [len(part) for part in runs(spared)] == [2, 1, 1]
    assert runs(spared)[2] == [0]


def test_runs_can_be_chosen():
    log = numbered(*[4] * 6)
    train, val, test = runs(log.split(None, 0.1, ["4", 1], 0))
    assert (test, len(val), sorted(train + val)) == ([1, 4], 1, [0, 2, 3, 5])
    assert runs(log.split([0], [5], [2], 0)) == [[0], [5], [2]]
    for choice, message in (([9], "no run '9'"), ([1], "chosen twice"), ([], "at least one")):
        with pytest.raises(ti.InputError, match=message):
            log.split(None, [1], choice, 0)


CHANGES = {
    "reordered and renamed": lambda data: (data[[5, 4, 3, 2, 1, 0]], "abcdef"),
    "in float64": lambda data: (data.to(torch.float64), "abcdef"),
    "rounded": lambda data: (replace(data, a=data.a.round(decimals=4)), "012345"),
    "longer at the start": lambda data: (
        replace(data._map(lambda t: t if t.ndim == 1 else torch.cat([-t[:, :3], t], 1)), lengths=None),
        "abcdef",
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_split_is_found_again(change):
    log = numbered(*[40] * 6)
    splits = log.split(None, 0.2, 0.2, 0)
    assert parts(Log(*CHANGES[change](log.data)).split_as(splits.record)) == parts(splits)


def test_a_run_that_was_cut_in_time_and_has_grown_keeps_its_rows():
    grown = numbered(90, 30)
    splits = grown.rows([grown.whole([0])[0]._replace(rows=60)]).split(None, 0.2, 0.2, 0)
    with pytest.warns(UserWarning, match="leaves out run '1'"):
        assert parts(grown.split_as(splits.record)) == parts(splits)


def test_trimmed_runs_count_as_seen_and_others_under_the_same_ids_do_not():
    log = numbered(*[40] * 6)
    splits = log.split(None, 0.2, 0.2, 0)
    trimmed = log.rows([place._replace(start=7, rows=25) for place in log.whole(range(6))])
    with pytest.warns(UserWarning, match="not held out"):
        assert trained_on(trimmed, splits.record) == sorted(runs(splits)[0] + runs(splits)[1])
    with pytest.raises(ti.InputError, match="lost all or part"):
        trimmed.split_as(splits.record)
    assert trained_on(Log(replace(log.data, a=log.data.a.flip(0) + 1), log.run_ids), splits.record) == []
