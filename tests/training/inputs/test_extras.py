import numpy as np
import pytest

from hsjax.training.system import ExtraInputs

PICKS = np.random.default_rng(0).integers(2**31, size=4000)


def test_a_model_draws_rows_by_their_weights_and_none_of_a_fold_that_it_is_scored_on():
    extras = ExtraInputs({"row": np.arange(4)}, "", np.array([5.0, 1, 3, 5]), np.array(["0", "", "1", "2"]))
    shares = np.bincount(extras.draw(PICKS, {"1", "3"})["row"], minlength=4) / len(PICKS)
    assert shares == pytest.approx([0, 0.25, 0.75, 0], abs=0.02) and not shares[[0, 3]].any()


def test_rows_without_weights_are_drawn_alike_for_every_fold():
    assert (ExtraInputs({"row": np.arange(7)}, "").draw(PICKS, {"1"})["row"] == PICKS % 7).all()
