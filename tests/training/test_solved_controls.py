"""A control that only a solver can fill is never replaced in silence."""

import pytest

import ldstop_tf as ld
from ldstop_tf.errors import InputError, InputWarning

SOLVED = [ld.controls.GridPotential, ld.controls.RegionPotential]


def trainer(control, kind=ld.LDSTOPTrainer):
    process = ld.Diffusion(lambda x: -(x**3), 1.0, 0.0)
    return kind(process, ld.Observable(f=lambda x: x[:, 0]), control(), seed=0)


class Logging(ld.LDSTOPTrainer):
    def train_step(self, k):
        return super().train_step(k)


@pytest.mark.parametrize("control", SOLVED)
@pytest.mark.parametrize(
    "use",
    [
        lambda control: trainer(control).compile("score"),
        lambda control: trainer(control).compile("pathwise"),
        lambda control: trainer(control).compile(sampled=True),
        lambda control: trainer(control).fit(0.5, epochs=3),
        lambda control: trainer(control).fit(ld.schedules.Concurrent([0.1, 0.2], 1)),
        lambda control: trainer(control, Logging).fit(0.5),
    ],
)
def test_training_one_is_refused(control, use):
    with pytest.raises(InputError, match=f"{control.__name__} is solved for"):
        use(control)


@pytest.mark.filterwarnings("error::ldstop_tf.errors.InputWarning")
def test_the_default_fit_says_if_it_used_another():
    suited = trainer(ld.controls.GridPotential).fit(0.5, verbose=0)
    with pytest.warns(InputWarning, match="RegionPotential was not used.*grid"):
        other = trainer(ld.controls.RegionPotential).fit(0.5, verbose=0)
    assert other.scgf == suited.scgf
