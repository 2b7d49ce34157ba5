"""Each warning on a record built for it, and none on healthy ones."""

import json
import math

import pytest
import torch
from support import answer

import torch_oem as oem
from torch_oem.diagnostics import convergence, variances
from torch_oem.diagnostics.findings import Finding
from torch_oem.diagnostics.innovations import _advice_on_bias
from torch_oem.fitting.options import FitOptions
from torch_oem.likelihood import refine

L96 = oem.systems.Lorenz96(8)


def free(size=1, dynamics=None, observation=None, columns=None, runs=(), **prior):
    Q, R = oem.FullCovariance(size, batch_shape=runs), oem.DiagonalCovariance(columns or size, batch_shape=runs)
    return oem.StateSpaceModel(dynamics, Q, R, observation, **prior)


def twin(cycles=1000, size=1, dynamics=None, observation=None, Q=0.3, R=0.5, runs=()):
    truth = oem.StateSpaceModel(dynamics, oem.DiagonalCovariance(size, Q), R, observation)
    return truth.simulate(cycles + 100, batch_shape=runs)[1][100:]


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def the(words, result):
    """Return the one warning that holds the words."""
    found = [warning for warning in result.warnings if words in warning]
    assert len(found) == 1, result.warnings
    return found[0]


@pytest.mark.parametrize("method", ["online", "auto", "batch"])
def test_a_healthy_record_gets_none(method):
    y = twin(size=2)
    y[noise(1000, 2) > 1] = torch.nan
    result = oem.fit(free(2), y, method=method)
    assert result.warnings == [] and result.converged


def test_a_batch_warns_of_what_many_runs_show_and_of_any_that_diverged():
    y, model = twin(600, runs=(40,)), oem.StateSpaceModel(None, [0.3], 0.5)
    y[::50, 3] += 20
    assert oem.fit(model, y, estimate="none").warnings == []
    y[::50, 4:15] += 20
    assert "12 of 40 runs, first in run 3" in the("heavy-tailed", oem.fit(model, y, estimate="none"))
    y[400:, 30] += 20 * noise(200, 1)
    assert "1 of 40 runs, first in run 30" in the("diverged, by cycle 40", oem.fit(model, y, estimate="none"))


@pytest.mark.parametrize("method", ["online", "auto"])
def test_without_memory_Q_and_R_are_one(method):
    A = [[0.0, 0.0], [0.0, 0.95]]
    warning = the("cannot tell Q from R", oem.fit(free(2, A), twin(size=2, dynamics=A), method=method))
    assert "Q of 'x0' and R of 'x0' can" in warning


def test_a_published_E_step_cannot_tell_them_apart_either():
    y = twin(10)
    the("cannot tell Q from R", oem.fit(free(), y, e_step="one-step"))
    assert not any("cannot tell" in text for text in oem.fit(free(), y, e_step="one-step", estimate="Q").warnings)


def test_a_variable_is_in_reach_if_it_drives_one_that_is():
    A, H = [[0.9, 0.5, 0], [0, 0.8, 0], [0.5, 0, 0.7]], [[1.0, 0, 0]]
    result = oem.fit(free(3, A, H, 1), twin(300, 3, A, H), method="online")
    assert "about 'x2':" in the("out of reach", result)
    assert result.Q_se[2].isnan().all()


def test_out_of_reach_in_a_nonlinear_model():
    def damped(x):
        return 0.9 * x + 0.1 * x.sin()

    seen = oem.systems.Select([0])
    y = twin(120, 2, damped, seen)
    result = oem.fit(oem.StateSpaceModel(damped, [0.3, 0.3], 0.5, seen), y, estimate="none")
    assert "about 'x1':" in the("out of reach", result)


def test_nothing_is_observed():
    result = oem.fit(free(observation=[[0.0]], prior_mean=0, prior_cov=1), torch.tensor([1.0, 2, 3]))
    assert result.R.item() == pytest.approx(14 / 3, rel=1e-3)
    assert result.R_se.item() == pytest.approx(14 / 3 * math.sqrt(2 / 3), rel=1e-2)
    the("Q is not identifiable", result)
    assert result.as_dict()["Q_se"] in (None, [[None]])


@pytest.mark.parametrize("method", ["online", "auto"])
@pytest.mark.parametrize("name", "QR")
def test_a_variance_at_zero(name, method):
    y = twin(2000, 2, **{name: [0.4, 0.0]})
    assert f": {name} of 'x1'." in the("sits at zero", oem.fit(free(2), y, method=method))


def test_one_pass_finds_nearly_every_R_of_zero_and_its_intervals_allow_for_its_bias():
    result = oem.fit(free(runs=(100,)), twin(2000, R=0.0, runs=(100,)), method="online")
    assert variances.near_zero(result._estimate, "R").double().mean() > 0.93
    assert ((result.Q - 0.3).abs() < 1.96 * result.Q_se).double().mean() > 0.87


def test_after_one_pass_the_interval_of_a_Q_that_is_zero_and_soon_forgotten_starts_at_zero():
    model = oem.StateSpaceModel([[0.5]], oem.FullCovariance(1, batch_shape=(20,)), 0.5)
    result = oem.fit(model, twin(2000, 1, [[0.5]], Q=0.0, runs=(20,)), estimate="Q", method="online")
    assert variances.may_be_zero(result._estimate, "Q").all() and result.as_dict()["Q_interval"][0][0] == 0


def test_a_variance_on_its_floor():
    assert "R of 'x0'" in the("on its floor", oem.fit(free(), (torch.arange(200.0) / 9).sin()))


def test_too_many_parameters_for_one_run_are_not_for_many():
    y = twin(20, 6, runs=(30,))
    assert "27 for 120 values" in the("too many parameters", oem.fit(free(6, runs=(30,)), y, method="online"))
    assert not any("too many" in text for text in oem.fit(free(6), y, method="online").warnings)


def test_a_drift_has_not_settled():
    steps = noise(2000, 1)
    steps[1000:] *= 3
    result = oem.fit(
        oem.StateSpaceModel(None, oem.FullCovariance(1), 0.01), steps.cumsum(0), estimate="Q", method="online"
    )
    assert "track=True" in the("not settled", result) and not result.converged


def test_a_first_guess_that_still_shows_has_not_settled():
    model = oem.StateSpaceModel(None, oem.FullCovariance(1, 1e6), 0.5)
    assert not oem.fit(model, twin(300), estimate="Q", method="online").converged
    the("not settled", oem.fit(free(), twin(30), method="online"))


def test_a_large_first_guess_that_only_the_average_remembers_has_not_settled():
    runs = (12,)
    y = twin(200, 8, L96, runs=runs)
    for guess, is_inflated in [(3000.0, True), (3.0, False)]:
        Q, R = oem.FullCovariance(8, guess, batch_shape=runs), oem.DiagonalCovariance(8, batch_shape=runs)
        result = oem.fit(oem.StateSpaceModel(L96, Q, R), y, method="online")
        assert (result.Q.diagonal(dim1=1, dim2=2).mean() > 2 * 0.3) == is_inflated
        assert next(convergence.findings(result._estimate)).holds().tolist() == [is_inflated] * 12


def test_searches_that_stop_early_say_so(monkeypatch):
    the("Batch EM has not converged", oem.fit(free(), twin(100), method="batch", iterations=2))
    monkeypatch.setattr(refine, "MOST_ITERATIONS", 1)
    the("Refinement has not converged", oem.fit(free(), twin(100)))


def test_each_fault_of_the_innovations_names_its_column():
    y, lasting = twin(2000, 4), noise(2003).unfold(0, 4, 1).sum(-1)
    y[:, 1] += 0.15 * torch.arange(2000)
    y[:, 2] += lasting
    y[::100, 3] += 14
    model = oem.StateSpaceModel(None, oem.DiagonalCovariance(4), oem.DiagonalCovariance(4))
    result = oem.fit(model, y)
    for name, words in {"x1": "biased", "x2": "correlated in time", "x3": "heavy-tailed"}.items():
        assert f"of '{name}' are {words}" in the(words, result)


def test_the_advice_on_a_bias_leaves_out_what_the_fit_has_used():
    advice = _advice_on_bias(FitOptions("QR"))
    assert "bias=True" in advice and "offsets=True" in advice
    assert "offsets" not in _advice_on_bias(FitOptions("QR", offsets=True))
    assert "bias" not in _advice_on_bias(FitOptions("QR", bias=True))


def test_one_gross_outlier_long_ago_is_remembered():
    y = twin(6000)
    y[1000] += 40
    the("outliers", oem.fit(free(), y))


def test_a_wrong_fixed_value():
    the("much larger", oem.fit(oem.StateSpaceModel(None, [0.1], 0.2), twin(), estimate="none"))
    the("much smaller", oem.fit(oem.StateSpaceModel(None, [0.3], 5.0), twin(), estimate="Q"))


def test_a_fixed_value_that_was_never_given_and_the_remedy_in_the_caller_s_terms():
    y = twin(50)
    in_python = the("only a guess", oem.fit(free(), y, estimate="Q"))
    assert in_python.startswith("R is not estimated") and "model's `R`, or estimate it with estimate='QR'" in in_python
    printed = answer("fit", "-", "--estimate", "Q", input="\n".join(map(str, y[:, 0].tolist())))
    assert any("Set --r, or estimate it with --estimate QR" in warning for warning in printed["warnings"])


@pytest.mark.parametrize("estimate", ["none", "R"])
def test_a_filter_without_model_noise_diverges(estimate):
    model = oem.StateSpaceModel(L96, 0.0, oem.DiagonalCovariance(8, 0.5))
    result = oem.fit(model, twin(500, 8, L96), estimate=estimate, method="online")
    assert "estimating Q" in the("diverged", result) and "innovations" not in " ".join(result.warnings)


def test_a_filter_that_regains_the_state_now_and_then_has_diverged_too():
    states, y = oem.StateSpaceModel(L96, 0.3, 0.5).simulate(600, batch_shape=(12,))
    model = oem.StateSpaceModel(L96, 0.0, oem.DiagonalCovariance(8, batch_shape=(12,)))
    result = oem.fit(model, y[100:], estimate="R", method="online", truth=states[100:])
    assert (result.rmse > 3 * 0.5**0.5).all()  # three times as far off as the observations themselves
    assert "holds in" not in the("diverged", result)


@pytest.mark.parametrize("filter", ["sqrt", "enkf"])
def test_a_collapsed_ensemble(filter):
    model = oem.StateSpaceModel(None, [0.0], 1.0, prior_mean=0, prior_cov=1e-24)
    assert "Try" in the("diverged", oem.fit(model, noise(20, 1), estimate="none", filter=filter))


@pytest.mark.parametrize("options", [{}, {"method": "online"}, {"method": "batch", "iterations": 30}])
def test_a_column_without_variation(options):
    import pandas as pd

    frame = pd.DataFrame(twin(500, 2).numpy(), columns=["a", "b"]).assign(**{"{stuck}": 7.0})
    result = oem.fit(free(3), frame, **options)
    assert "'{stuck}'" in the("constant", result) and "stuck" not in " ".join(result.warnings[1:])
    assert all(value.isfinite().all() for value in (result.Q, result.R, result.log_likelihood, result.last_state))
    assert result.states.notna().all(axis=None) and json.dumps(result.as_dict(), allow_nan=False)
    assert (result.Q.diagonal()[:2] - 0.3).abs().max() < 0.15


def test_a_column_without_values():
    y = twin(300, 2)
    y[:, 1] = torch.nan
    result = oem.fit(free(2), y, method="online")
    assert "'x1'" in the("no values", result) and "'x1'" in the("out of reach", result)


def test_chunks_change_nothing():
    y = twin(2700, 2)
    y[::100, 1] += 14
    whole, pieces = (oem.fit(free(2), rows, method="online") for rows in (y, chunks(y, 333)))
    assert whole.warnings == pieces.warnings != []
    assert torch.equal(whole.Q_se, pieces.Q_se)
    for name in ("largest_innovation", "counts", "log_likelihood"):
        assert torch.equal(*(getattr(result._estimate.summary, name) for result in (whole, pieces)))
    assert torch.equal(whole._estimate.history.Q_variances, pieces._estimate.history.Q_variances)
    assert len(whole._estimate.summary.last_trace) == 2000 >= len(whole._estimate.history)


def chunks(y, length):
    from torch_oem.data.series import Rows

    return (Rows(y=part) for part in y.split(length))


def test_a_season_s_shared_variance_is_judged_at_the_variable_that_names_it(monkeypatch):
    result = oem.fit(oem.LocalLevel(1) + oem.Season(4), noise(24, 1), method="online")
    flags = torch.eye(4, dtype=torch.bool)
    findings = [Finding(f"Flag {k}: {{variances}}.", flags[k]) for k in range(4)]
    monkeypatch.setattr(variances, "findings", lambda estimate: findings)
    monkeypatch.setattr(convergence, "findings", lambda estimate: findings[1:3])
    assert [text for text in result.warnings if "Flag" in text] == ["Flag 0: Q of 'level'.", "Flag 3: Q of 'season'."]
    assert result.converged


def test_days_that_are_never_seen_do_not_make_a_level_s_variance_look_like_zero():
    y = 0.3 * noise(280, 1)[:140].cumsum(0) + 0.5 * noise(280, 1)[140:]
    y[torch.arange(140) % 7 > 4] = torch.nan
    result = oem.fit(oem.LocalLevel(1) + oem.Season(7), y[:84])
    assert result.variances["level"] > 0.03 and variances.relative_errors(result._estimate, "Q")[0] > 0.4
    assert not any("at zero" in text and "'level'" in text for text in result.warnings)
