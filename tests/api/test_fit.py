import functools

import numpy as np
import pandas as pd
import pytest
import torch
from support import NAN, double, normal, random_walk, with_gaps
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.data.series import Rows

Y = with_gaps(random_walk(2, [[1, 0.5], [0.5, 2]]).simulate(300)[1], 0.05)
FRAME = pd.DataFrame(Y.numpy(), pd.date_range("2020-01-01", periods=300, freq="h", name="when"), ["u", "v"])


def unknown(**others):
    return oem.StateSpaceModel(None, oem.FullCovariance(2, **others), oem.DiagonalCovariance(2, **others))


def numbers(result):
    return result.Q, result.R, result.Q_se, result.log_likelihood, result.last_state


@functools.cache
def plain_fit(method):
    return oem.fit(unknown(), Y, method=method)


@pytest.mark.parametrize(
    ("form", "method"),
    [
        (Y.numpy, "online"),
        (Y.tolist, "online"),
        (lambda: list(Y), "online"),
        (lambda: iter(Y.numpy()), "online"),
        (lambda: np.ma.masked_equal(Y.nan_to_num(-999).numpy(), -999), "online"),
        (lambda: FRAME, "auto"),
        (lambda: (row for _, row in FRAME.iterrows()), "auto"),
        (lambda: FRAME[::-1].reset_index(), "online"),
        (FRAME.to_xarray, "online"),
        (lambda: oem.io.from_labelled(FRAME), "online"),
    ],
)
def test_every_form_of_a_record_gives_the_same_bits(form, method):
    found = oem.fit(unknown(), form(), method=method)
    assert_close(numbers(found), numbers(plain_fit(method)), atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("cuts", [[1, 2, 3, 5], [37, 37, 100, 101], [199, 200, 201, 256, 299], range(7, 300, 23)])
def test_chunks_of_any_size_give_the_same_bits(cuts):
    chunked = oem.fit(unknown(), (Rows(y=piece) for piece in Y.tensor_split(list(cuts))), method="online")
    assert_close(numbers(chunked), numbers(plain_fit("online")), atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("method", ["online", "auto", "batch"])
def test_a_change_of_unit_or_origin_changes_nothing_else(method):
    units = double([1e-4, 1e5])
    plain, changed = plain_fit(method), oem.fit(unknown(), (Y + 1000) * units, method=method)
    assert_close(changed.Q / torch.outer(units, units), plain.Q, atol=0, rtol=1e-3)
    assert_close(changed.R.diagonal() / units**2, plain.R.diagonal(), atol=0, rtol=1e-3)


def test_fit_is_the_training_loop():
    model = random_walk(2, 5.0)
    result = oem.fit(model, Y[:150], estimate="Q", method="online")
    assert model.Q.variances.tolist() == pytest.approx([5, 5])
    filter, em = oem.KalmanFilter(model), oem.OnlineEM([model.Q])
    e_step, schedule, state = oem.LaggedSmoother(filter), oem.PowerDecay(em), filter.initial_state()
    for y in Y[:150]:
        cycle = filter(state, y)
        em.step(e_step(cycle))
        schedule.step()
        state = cycle.analysis
    em.step(e_step.flush())
    assert_close((result.Q, result.last_state), (em.average(model.Q).matrix, state.mean))


@pytest.mark.parametrize("method", ["online", "auto"])
def test_runs_with_a_fixed_lag_are_independent(method):
    y = torch.stack([Y, 3 * Y.flip(0)], 1)
    together = oem.fit(unknown(batch_shape=(2,)), y, method=method, lag=4)
    assert_close(together.Q[1], oem.fit(unknown(), y[:, 1], method=method, lag=4).Q, atol=0, rtol=1e-3)


def test_records_of_different_lengths_share_one_maximum():
    records = [Y[:100], Y[100:] + 5]
    result = oem.fit(random_walk(2, prior_cov=100.0), records)

    def each(Q):
        return [oem.fit(random_walk(2, Q, result.R, prior_cov=100.0), y, estimate="none") for y in records]

    assert_close(result.log_likelihood, sum(one.log_likelihood for one in each(result.Q)))
    assert_close(result.last_state, torch.stack([one.last_state for one in each(result.Q)]))
    assert all(sum(one.log_likelihood for one in each(f * result.Q)) < result.log_likelihood for f in (0.98, 1.02))
    assert result.as_dict()["rows"] == len(result.states) == 300


def test_deleted_rows_are_blank_rows():
    blank = FRAME.copy()
    blank.iloc[[5, 6, 90]] = NAN
    deleted = oem.fit(unknown(), blank.drop(blank.index[[5, 6, 90]]), method="online")
    assert_close(numbers(deleted), numbers(oem.fit(unknown(), blank, method="online")), atol=0, rtol=0, equal_nan=True)


def test_results_keep_labels_times_and_units():
    dataset = FRAME.to_xarray()
    dataset["u"].attrs["units"] = "m/s"
    result = oem.fit(unknown(), dataset, method="online")
    assert list(result.states.index) == list(FRAME.index)
    assert list(result.states) == ["u", "v", "u_sd", "v_sd"]
    labelled = result.to_xarray()
    assert labelled["u"].attrs["units"] == "m/s"
    assert labelled["Q"].sel(state_i="u", state_j="v") == result.Q[0, 1].item()
    assert "per 1 hour" in str(result) and "u [m/s]²" in str(result)


def test_table_columns_that_the_model_names_are_its_inputs():
    def pushed(x, push):
        return x + push

    pushed.linear = True
    push = 10 * np.sin(np.arange(60.0))
    frame = pd.DataFrame({"level": Y[:60, 0].numpy() + push.cumsum(), "push": push})
    result = oem.fit(oem.StateSpaceModel(pushed, [1.0], 1.0, prior_mean=0, prior_cov=1), frame, estimate="none")
    assert_close(result.log_likelihood, oem.fit(random_walk(), Y[:60, 0], estimate="none").log_likelihood)


def test_inputs_of_several_tables_go_to_their_own_records():
    def pushed(x, push):
        return x + push

    pushed.linear = True
    frames = [
        pd.DataFrame({"level": Y[:rows, 0].numpy() + push * np.arange(rows), "push": push})
        for rows, push in [(30, 5.0), (40, -5.0)]
    ]
    result = oem.fit(oem.StateSpaceModel(pushed, oem.FullCovariance(1), 1.0), frames, estimate="Q")
    assert result.converged and result.Q < 3


def test_linear_function_may_hold_a_constant_for_each_run(either_path):
    def shrink(x):
        return double([0.5, 1.0])[:, None, None] * x

    shrink.linear = True
    both = oem.fit(oem.StateSpaceModel(shrink, [1.0, 1.0], 1.0), torch.stack([Y[:20]] * 2, 1), estimate="none")
    assert_close(
        both.last_state[1], oem.fit(oem.StateSpaceModel(None, [1.0, 1.0], 1.0), Y[:20], estimate="none").last_state
    )


def test_loaded_or_fitted_values_are_not_guessed_again():
    source, model = random_walk(2, 50.0, oem.DiagonalCovariance(2, 70.0), prior_mean=9.0, prior_cov=3.0), unknown()
    model.load_state_dict(source.state_dict())
    assert oem.fit(model, Y, estimate="none").log_likelihood == oem.fit(source, Y, estimate="none").log_likelihood
    fitted = plain_fit("auto")
    assert_close(oem.fit(fitted.model, Y, estimate="none").log_likelihood, fitted.log_likelihood)


def test_prior_mean_far_from_the_data_is_not_taken_for_model_error():
    model = oem.StateSpaceModel(None, oem.FullCovariance(2), oem.DiagonalCovariance(2), prior_mean=0.0)
    assert_close(oem.fit(model, Y + 1000).Q, plain_fit("auto").Q, atol=0.02, rtol=0)


def test_what_cannot_be_refined_is_replayed_with_a_warning(monkeypatch):
    model = oem.StateSpaceModel(None, oem.FullCovariance(2, batch_shape=(2,)), oem.DiagonalCovariance(2))
    monkeypatch.setattr("torch_oem.fitting.procedures.ENOUGH_UPDATES", 60)
    monkeypatch.setattr("torch_oem.likelihood.objective.MOST_SLOPES", 10)
    result = oem.fit(model, model.simulate(30)[1])
    assert result.Q.shape == (2, 2, 2) and "not refined" in result.warnings[0]


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: oem.systems.RK4(f, 0.1)])
def test_dynamics_that_mix_the_members_are_refused(wrap):
    with pytest.raises(ValueError, match="mix the members"):
        oem.fit(oem.StateSpaceModel(wrap(lambda x: x.roll(1)), [1.0, 1.0], 1.0), Y)


@pytest.mark.parametrize(
    ("observations", "options", "message"),
    [
        (Y[:, :1], {}, r"shape \(300, 1\).*2"),
        (FRAME[["u"]], {}, "1 value columns"),
        (Y[:0], {}, "no rows"),
        (Y * NAN, {}, "every value is missing"),
        (iter([[1, 2], [1]]), {}, "row 2 has shape"),
        ([[1, "a"]], {}, "real numbers"),
        (Y, {"dt": [1.0] * 299}, "dt has shape"),
        (Y, {"dt": [-1.0] * 300}, "dt must be positive"),
        (Y, {"truth": Y[:, :1]}, "truth has shape"),
        ([Y, Y], {}, "could be records, or rows"),
        (Y, {"inputs": {"push": [0.0] * 300}}, "no part of the model takes the input"),
        (Y, {"filter": oem.KalmanFilter, "outliers": True}, "pass them to it"),
        (Y, {"method": "fast"}, "method must be one of"),
        (Y, {"iterations": 3}, "belongs to the method batch"),
        (Y, {"clip": 1.0}, "`clip` would be ignored.* needs an `optimizer`"),
        (Y, {"resume": True}, "needs the run folder .* Give `out`"),
    ],
)
def test_bad_input_is_named(observations, options, message):
    with pytest.raises(ValueError, match=message):
        oem.fit(unknown(), observations, **options)


def test_infinite_value_and_blow_up_name_their_cycle(either_path):
    y = Y[:60].clone()
    y[49, 1] = torch.inf
    with pytest.raises(oem.FilterError, match=r"cycle 50 .*infinite"):
        oem.fit(unknown(), y)
    with pytest.raises(oem.FilterError, match=r"cycle 2 .*blew up"):
        oem.fit(oem.StateSpaceModel([[1e100]], 1.0, 1.0), [NAN, NAN, NAN, 1.0])


def test_the_summary_says_what_the_runs_share():
    result = oem.fit(oem.LocalLevel(1, oem.DiagonalCovariance(1, batch_shape=(4,))), normal(5, 4, 1), estimate="none")
    assert "The 4 runs share R. Every other number is the mean" in repr(result)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda y: oem.fit(oem.LocalLevel(), y), "`columns=2`"),
        (lambda y: oem.fit(oem.LocalLevel(), pd.DataFrame(y.numpy(), columns=["a", "b"])), "`columns=2`"),
        (lambda y: oem.fit(oem.StateSpaceModel(torch.nn.Linear(3, 3), [1, 1], 1), y), r"dynamics, on states .*, 2\)"),
        (lambda y: oem.fit(oem.StateSpaceModel(lambda x: x[500], [1, 1], 1), y), r"write x\[\.\.\., i\]"),
        (lambda _: oem.StateSpaceModel(None, oem.FullCovariance, 1), "Q is the class FullCovariance"),
        (oem.Field, r"Grid\.of"),
        (lambda y: oem.fit(unknown(), y, columns=["a"]), r"no `columns`.*from_labelled\(table, columns=.*LocalLevel"),
        (lambda y: oem.fit(unknown(), y, R=0.5), r"to the model, as in oem.StateSpaceModel\(R="),
        (lambda y: oem.fit(unknown(), y, forecasts=1), r"filter=lambda model: oem.SquareRootFilter"),
        (lambda y: oem.fit(unknown(), y, "Q"), "only model, observations by position.* estimate="),
        (lambda y: oem.smooth(unknown(), y, member=5), "smooth takes no `member`. Did you mean `members`"),
        (lambda y: oem.evaluate(unknown(), y, verbose=True), "It takes model, observations, horizons"),
    ],
)
def test_a_first_mistake_comes_with_its_remedy(call, hint):
    with pytest.raises((ValueError, TypeError, RuntimeError, IndexError), match=hint):
        call(normal(5, 2))
