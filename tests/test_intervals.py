import math

import numpy as np
import pytest

import torch_oem as oem
from torch_oem.output.intervals import variance_interval


def walks(*runs, rows=100):
    y = oem.StateSpaceModel(None, [0.05], 0.5).simulate(rows, batch_shape=runs)[1]
    return oem.fit(oem.StateSpaceModel(None, *(oem.DiagonalCovariance(1, batch_shape=runs) for _ in "QR")), y)


def test_intervals_of_short_records_cover_the_truth():
    result = walks(1000)
    for estimates, errors, truth in [(result.Q, result.Q_se, 0.05), (result.R, result.R_se, 0.5)]:
        lower, upper = variance_interval(estimates[errors.isfinite()].numpy(), errors[errors.isfinite()].numpy())
        assert len(lower) > 980 and 0.935 < np.mean((lower <= truth) & (truth <= upper)) < 0.97


def test_the_printed_interval_is_symmetric_in_the_logarithm():
    result = walks(rows=400)
    factor = math.exp(1.96 * result.Q_se.item() / result.Q.item())
    ends = [result.Q.item() / factor, result.Q.item() * factor]
    assert result.as_dict()["Q_interval"][0] == pytest.approx(ends)
    assert "{:.3g} to {:.3g}".format(*ends) in str(result)


def test_an_error_larger_than_the_estimate_gives_an_interval_from_zero():
    lower, upper = variance_interval([1.0, 1e-9, 1.0], [1.000001, 1.0, np.nan])
    np.testing.assert_allclose([*lower[:2], *upper], [0, 0, math.exp(1.96), math.expm1(1.96), np.nan], rtol=1e-5)


def test_the_interval_of_a_variance_that_sits_at_zero_starts_there():
    y = oem.StateSpaceModel(None, [0.3], 0.0).simulate(500, batch_shape=(20,))[1]
    model = oem.StateSpaceModel(None, oem.DiagonalCovariance(1), oem.DiagonalCovariance(1))
    results = (oem.fit(model, run) for run in y.unbind(1))
    result = next(found for found in results if (found.R_se / found.R).item() < 1)
    assert "sits at zero" in result.warnings[0] and result.as_dict()["R_interval"][0][0] == 0
