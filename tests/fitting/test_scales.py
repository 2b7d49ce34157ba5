"""Neither the data's unit nor their origin changes a fit."""

import pytest
import torch
from support import NAN, double, normal, with_gaps
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.fitting import scales

WALK = oem.StateSpaceModel(None, [0.3] * 2, 0.5).simulate(6500)[1]


def walk(columns=1, dynamics=None, observation=None):
    return oem.StateSpaceModel(dynamics, oem.DiagonalCovariance(columns), oem.DiagonalCovariance(columns), observation)


def variances(result):
    return torch.stack([result.Q.diagonal(), result.R.diagonal()])


@pytest.fixture
def short_opening(monkeypatch):
    """End the opening after 300 rows, so that a column which starts later is late."""
    monkeypatch.setattr(scales, "MOST_ROWS", 300)


@pytest.mark.parametrize(
    ("exponents", "origin", "lead", "is_flat", "missing", "method"),
    [
        ((-9, 9), 1e8, 0, False, 0.6, "auto"),
        ((9, -9), -1e4, 30, True, 0, "auto"),
        ((3, -7), 1e8, 320, True, 0.6, "auto"),
        ((-9, -9), 0, 0, False, 0, "online"),
        ((9, 2), 1e8, 30, False, 0.6, "online"),
        ((-4, 9), -1e4, 210, True, 0.6, "online"),
        ((9, -9), 1e8, 210, False, 0, "online"),
        ((-9, 5), -1e4, 320, True, 0, "online"),
        ((0, -9), 1e8, 320, False, 0.6, "online"),
    ],
)
def test_unit_and_origin_change_nothing(exponents, origin, lead, is_flat, missing, method, short_opening):
    y, unit = with_gaps(WALK[: lead + 400], missing), 10 ** double(exponents)
    y[:lead, 1] = WALK[lead, 1] if is_flat else NAN
    plain, changed = (oem.fit(walk(2), data, method=method) for data in (y, (y + origin) * unit))
    assert_close(variances(changed) / unit**2, variances(plain), rtol=2e-3, atol=1e-6)


def test_a_late_column_is_fitted_as_it_would_be_alone_and_as_in_a_stream(short_opening):
    y = WALK[:800] + 1e8
    y[:400, 1] = NAN
    alone = oem.fit(walk(), WALK[400:800, 1:])
    assert_close(variances(oem.fit(walk(2), y))[:, 1:], variances(alone), rtol=0.02, atol=0)
    assert_close(*(oem.fit(walk(2), data, method="online").Q for data in (y, iter(y))), rtol=0, atol=0)


def test_columns_without_a_scale_do_not_lend_one_to_the_others():
    y = torch.column_stack([WALK[:100, 0], torch.full((100,), 7.0), torch.full((100,), NAN)])
    model = oem.StateSpaceModel(None, oem.ScalarCovariance(3), oem.DiagonalCovariance(3))
    assert_close(oem.fit(model, 1e-9 * y).R[0, 0] / 1e-18, oem.fit(model, y).R[0, 0], rtol=1e-3, atol=0)


@pytest.mark.parametrize("method", ["auto", "online"])
@pytest.mark.parametrize("kind", ["offset", "seen doubled", "input", "slope"])
def test_what_the_model_knows_of_the_changes_is_no_noise(kind, method):
    def pushed(x, push):
        return x + push

    pushed.linear = True

    def fit(size):
        rows = 40 if kind == "input" else 600
        pushes = size * (normal(rows) if kind == "input" else torch.ones(rows).double())
        y = with_gaps(WALK[:rows, :1] + pushes.cumsum(0)[:, None])
        model, options = walk(1, oem.systems.Linear([[1]], size)), {}
        if kind == "seen doubled":
            model = walk(1, oem.systems.Linear([[1]], size / 2), [[2]])
        elif kind == "input":
            model, options = walk(1, pushed), {"inputs": {"push": pushes}}
        elif kind == "slope":
            Q = oem.ScaledCovariance([1, 0])
            model = oem.LocalLinearTrend(1, Q, prior_mean=[0, size], prior_cov=[10, 1])
        result = oem.fit(model, y, method=method, **options)
        return result.Q[0, 0], result.R[0, 0]

    assert_close(fit(1e7), fit(0), rtol=0.15 if method == "auto" or kind != "input" else 0.5, atol=0)


def test_an_opening_is_final_only_once_every_column_has_shown_its_scale(monkeypatch):
    y = WALK.clone()
    y[:6000, 1] = 3.0
    assert [scales.opening(y[:rows])[1] for rows in (5000, 6198, 6199)] == [False, False, True]
    monkeypatch.setattr(scales, "LONGEST_WAIT", 11_000)
    assert scales.opening(y[:5500])[1]


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (walk().float(), WALK + 5e7),
        (walk().float(), WALK + 1e11),
        (walk(1, torch.nn.Linear(1, 1)), WALK + 5e7),
        (walk(), (WALK + 5e7).float()),
        (walk(), WALK + 1e16),
    ],
)
def test_too_few_digits_are_refused(model, y):
    with pytest.raises(ValueError, match=r"cannot resolve.*Subtract an origin"):
        oem.fit(model, y[:300, :1])


def test_large_counts_have_digits_enough():
    counts = WALK[:300, :1].round()
    assert_close(*(variances(oem.fit(walk(), counts + origin)) for origin in (1e7, 0)), rtol=1e-4, atol=0)


def test_half_precision_is_refused():
    for use in (lambda model: oem.fit(model, WALK[:20, :1]), lambda model: model.simulate(3)):
        with pytest.raises(ValueError, match=r"float16.*Use model\.float\(\)"):
            use(walk().half())


def test_variances_that_the_structure_holds_at_zero_draw_no_warning():
    model = oem.LocalLinearTrend(1, oem.ScaledCovariance([1, 0]))
    assert oem.fit(model, WALK[:2000, :1]).warnings == []


def test_one_pass_finds_a_bias_far_above_the_noise():
    y = with_gaps(WALK[:2000, :1] + 500 * torch.arange(2000.0)[:, None])
    result = oem.fit(walk(), y, bias=True, method="online")
    assert result.model.bias.item() == pytest.approx(500, abs=0.1)
    assert_close(variances(result), variances(oem.fit(walk(), with_gaps(WALK[:2000, :1]))), rtol=0.15, atol=0)


def test_a_stream_with_a_dead_column_is_not_filtered_again_and_again(monkeypatch):
    monkeypatch.setattr(scales, "MOST_ROWS", 16)
    y, events = WALK[:80].index_fill(1, torch.tensor(1), NAN), []
    streamed = oem.fit(walk(2), iter(y), method="online", callback=events.append)
    assert max(event.cycles for event in events if event.repeats) < 32
    assert torch.equal(streamed.Q, oem.fit(walk(2), y, method="online").Q)


def test_values_that_outgrow_float32_are_refused():
    drift = oem.systems.Linear([[1]], 1e4)
    with pytest.raises(ValueError, match="float32 cannot resolve"):
        oem.fit(walk(1, drift).float(), WALK[:5000, :1] + 1e4 * torch.arange(5000.0)[:, None], method="online")


@pytest.mark.parametrize(
    "matrices",
    [
        lambda on: ([[0.9, 1e-16 * on], [0, 0.5]], [[1.0, 0]]),
        lambda on: ([[0.9, 1, 1e-9 * on], [0, 0.5, 1], [0, 0, 0.5]], [[1.0, 0, 0]]),
        lambda on: ([[0.9, 1], [0, 0.5]], [[1.0, 1e-16 * on]]),
    ],
    ids=["the only link", "beside a longer path", "in H"],
)
def test_a_tiny_entry_acts_like_a_zero(matrices):
    def first_guess(F, H):
        model = oem.StateSpaceModel(F, oem.DiagonalCovariance(len(F)), 1.0, H)
        return oem.fit(model, WALK[:60, :1], estimate="none").Q

    assert_close(first_guess(*matrices(1)), first_guess(*matrices(0)))
