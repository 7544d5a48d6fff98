"""Places where users keep a model's numbers. Each gives a function that reads one, and one that changes it."""

import array
import collections
import configparser
import ctypes
import functools
from dataclasses import dataclass
from types import SimpleNamespace

import pandas as pd
import pytest

import torchinv as ti
from helpers import random_walk
from torchinv.live.watch import Watch


class Indexed:
    def __init__(self):
        self.values = [0.9]

    def __getitem__(self, index):
        return self.values[index]


@dataclass(slots=True)
class Slotted:
    gain: float = 0.9


@dataclass(slots=True)
class Derived(Slotted):
    other: float = 0.0


class Table(dict):
    gain = 0.9


def parser():
    found = configparser.ConfigParser()
    found["robot"] = {"gain": "0.9"}
    return found


def set_gain(holder):
    holder.gain = 0.5


def set_first(holder):
    holder[0] = 0.5


def first(holder):
    return float(holder[0])


PLACES = {
    "deque": (lambda: collections.deque([0.9]), first, set_first),
    "array": (lambda: array.array("d", [0.9]), first, set_first),
    "user dict": (lambda: collections.UserDict({0: 0.9}), first, set_first),
    "series": (lambda: pd.Series([0.9, float("nan")]), first, set_first),
    "set": (set, lambda flags: 0.9 - len(flags), lambda flags: flags.add("wet")),
    "parser": (parser, lambda ini: ini.getfloat("robot", "gain"), lambda ini: ini.set("robot", "gain", "0.5")),
    "shared": (lambda: ctypes.c_double(0.9), lambda cell: cell.value, lambda cell: setattr(cell, "value", 0.5)),
    "getitem": (Indexed, first, lambda holder: set_first(holder.values)),
    "inherited slot": (Derived, lambda holder: holder.gain, set_gain),
    "dict subclass": (Table, lambda holder: holder.gain, set_gain),
    "new attribute": (SimpleNamespace, lambda holder: getattr(holder, "gain", 0.9), set_gain),
    "built name": (lambda: SimpleNamespace(gain=0.9), lambda holder: getattr(holder, "GAIN".lower()), set_gain),
    "bound method": (lambda: {0: 0.9}.get, lambda get: get(0), lambda get: set_first(get.__self__)),
    "cache": (lambda: functools.cache(lambda: 0.9), lambda load: load(), lambda load: load.cache_clear()),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_change_is_noticed_and_nothing_else(place):
    make, read, change = PLACES[place]
    holder = make()
    live = ti.Online(ti.EKF(random_walk(f=lambda x: read(holder) * x)))
    live.update(1.0)
    watch = Watch(live.filter, [])
    live.update(1.0)
    assert not watch.has_changed()
    change(holder)
    assert watch.has_changed()
