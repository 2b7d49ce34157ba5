import copy
import subprocess
import sys

import pytest
import torch
from support import double, random_walk
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.evidence import Samples


def statistic(model, draw):
    evidence = {"draws": double([[draw]]), "weights": double([1.0])}
    return oem.Statistic(
        cycle=None, Q=Samples(covariance=model.Q, **evidence), R=Samples(covariance=model.R, **evidence)
    )


def test_step_blends_by_lr_and_the_average_weighs_later_estimates_more():
    model = random_walk()
    em = oem.OnlineEM([model.Q], lr=0.5)
    schedule = torch.optim.lr_scheduler.ExponentialLR(em, 0.5)
    for draw in (3.0, 1.0):
        em.step([statistic(model, draw)])
        schedule.step()
    assert (model.Q.matrix.item(), model.R.matrix.item()) == pytest.approx((4, 1))
    assert em.average(model.Q).matrix.item() == pytest.approx(0.8 * (5 + 3 * 4) / 4 + 0.2 * 4, rel=1e-3)


def test_power_decay_gives_one_step_size_or_one_per_run():
    Q = oem.FullCovariance(1, batch_shape=(2,))
    em = oem.OnlineEM([Q])
    schedule = oem.PowerDecay(em, [0.5, 1.0], offset=2)
    em.step([])
    schedule.step()
    assert_close(em.step_size(Q), double([[0.5], [0.25]]))


def train(parts, y, state):
    filter, e_step, em, schedule = parts
    for row in y:
        cycle = filter(state, row)
        em.step(e_step(cycle))
        schedule.step()
        state = cycle.analysis
    return state


def parts_for(model):
    filter, em = oem.KalmanFilter(model), oem.OnlineEM([model.Q, model.R])
    return filter, oem.LaggedSmoother(filter), em, oem.PowerDecay(em)


def test_loop_goes_on_exactly_from_its_state_dicts_or_a_deep_copy():
    y = random_walk(2).simulate(60)[1]
    first, loaded = parts_for(random_walk(2, 5.0)), parts_for(random_walk(2))
    state = train(first, y[:30], first[0].initial_state())
    for source, target in zip(first, loaded, strict=True):
        target.load_state_dict(source.state_dict())
    copied = copy.deepcopy(first)
    answers = []
    for parts in (first, loaded, copied):
        train(parts, y[30:], state)
        answers.append(parts[2].average(parts[0].model.Q).matrix)
    assert torch.equal(answers[0], answers[1]) and torch.equal(answers[0], answers[2])


def test_zero_step_size_changes_nothing():
    filter, e_step, em, _ = parts_for(random_walk(2, 5.0))
    train(
        (filter, e_step, em, torch.optim.lr_scheduler.LambdaLR(em, lambda _: 0)),
        torch.ones(9, 2),
        filter.initial_state(),
    )
    assert_close(filter.model.Q.variances, double([5, 5]))


def test_misuse_is_refused():
    model = random_walk()
    with pytest.raises(TypeError, match="covariances themselves"):
        oem.OnlineEM(model.parameters())
    with pytest.raises(ValueError, match="between 0 and 1"):
        oem.OnlineEM([model.Q], lr=2)
    with pytest.raises(ValueError, match="not the Q or R"):
        oem.OnlineEM([random_walk().Q]).step([statistic(model, 1.0)])
    with pytest.raises(ValueError, match="does not estimate"):
        oem.OnlineEM([model.Q]).average(model.R)


def test_fit_imports_neither_the_compiler_nor_pyro():
    script = (
        "import sys, torch_oem as oem; oem.fit(oem.StateSpaceModel(None, [1.0], 1.0), [1.0, 3.0, 2.0]);"
        "assert not {'torch._dynamo', 'pyro', 'matplotlib', 'tensorboard'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
