import dataclasses

import pytest

from hsjax import InputError, data
from hsjax.config import Options, option, override


@dataclasses.dataclass(frozen=True)
class Band(Options):
    edges: tuple[float, ...] = option((25.0, 400.0), "In Hz.")


def test_text_for_several_values_is_split_at_its_commas():
    assert override(data.DataConfig(), {"targets": "AS"}).targets == ("AS",)
    assert override(data.DataConfig(), {"targets": "AS, MR"}).targets == ("AS", "MR")
    assert override(Band(), {"edges": "20,800"}) == override(Band(), {"edges": [20, 800]}) == Band((20.0, 800.0))
    assert override(Band(), {"edges": ""}).edges == ()


@pytest.mark.parametrize("value", ["low,high", 20])
def test_other_values_for_a_sequence_are_refused(value):
    with pytest.raises(InputError, match="edges must be a sequence"):
        override(Band(), {"edges": value})
