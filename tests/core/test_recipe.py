import copy
import pickle

import torchinv as ti
from torchinv.core.recipe import Foreign, arguments


def test_the_outermost_call_is_remembered_by_name():
    system = ti.systems.Growth(decay=0.4)
    assert arguments(system) == {"decay": 0.4}
    assert arguments(ti.EnKF(system, 7, inflation=1.1)) == {"system": system, "members": 7, "inflation": 1.1}
    assert arguments(ti.resampling.Systematic()) == {}


def test_a_copy_refers_to_its_own_parts():
    inverse = copy.deepcopy(ti.InverseEKF(ti.systems.Growth()))
    assert arguments(inverse)["system"] is inverse.system


def test_a_lambda_that_only_builds_a_part_does_not_prevent_pickling():
    inverse = ti.DifferentiableInversePF(1, 1, proposal=lambda sizes: ti.learned.GaussianProposal(sizes, 4))
    assert arguments(pickle.loads(pickle.dumps(inverse)))["proposal"] == Foreign("<lambda>")
