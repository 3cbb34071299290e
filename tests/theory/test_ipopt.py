"""The two solvers, and their derivatives, against each other."""

import math

import casadi
import numpy as np
import pytest

from optsched import InputError, Model, PowerLaw, solve
from optsched.control.ipopt import final_loss
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.modes import exact_modes


@pytest.mark.parametrize("momentum", [False, True])
def test_adjoints_match_automatic_differentiation(momentum):
    model = Model(PowerLaw(2, 1.5, 20), 0.5, 3)
    lr, inverse, beta = point = np.random.default_rng(0).uniform(0.1, 0.5, (3, 15))
    x = casadi.MX.sym("x", 15, 3)
    loss = final_loss(model, x[:, 0], 1 / x[:, 1], x[:, 2] if momentum else None)
    value, gradient = casadi.Function("f", [x], [loss, casadi.gradient(loss, x)])(point.T)
    controls = Controls(lr, inverse, np.ones(15, int), beta if momentum else None)
    dynamics = Dynamics(exact_modes(model.spectrum), 0.25)
    by_lr, by_inverse_batch, by_beta = gradient.full().T / float(value)
    if momentum:
        ours = dynamics.momentum_derivatives(controls)
        np.testing.assert_allclose(ours.by_beta, by_beta, rtol=1e-9)
    else:
        ours = dynamics.sgd_derivatives(controls)
        np.testing.assert_allclose(ours.by_inverse_batch, by_inverse_batch, rtol=1e-9)
    np.testing.assert_allclose(ours.by_lr, by_lr, rtol=1e-9)
    assert math.exp(ours.log_loss) == pytest.approx(float(value), rel=1e-12)


@pytest.mark.parametrize(
    ("a", "b", "features", "noise", "batch", "steps", "options", "tolerance"),
    [
        (3.5, 2, 100, 0.5, 5, 60, {}, 1e-5),
        (3.5, 5, 100, 0.5, 5, 60, {}, 1e-5),
        (1.02, 1.02, 100, 0.5, 1, 40, {}, 1e-5),
        (5, 1.5, 40, 0.5, 2, 40, {"lr_max": 0.1}, 1e-5),
        (2, 2, 1, 0.5, 1, 1, {}, 1e-5),
        (2, 2, 30, 0, 2, 30, {}, 1e-5),
        (3.5, 5, 30, 0.5, 5, 40, {"lr_max": 5}, 2e-3),
        (3.5, 2, 40, 0.5, 50, 30, {"optimize": "lr,batch"}, 1e-4),
        (2, 3, 40, 0.5, 8, 30, {"optimize": "lr,batch", "batch_max": 12}, 1e-4),
        (1.3, 2.8, 40, 0.7, 4, 30, {"optimize": "lr,momentum"}, 1e-5),
        (3.5, 2, 30, 0.5, 5, 30, {"optimize": "lr,average"}, 1e-4),
        (3.5, 5, 20, 0.5, 5, 30, {"optimize": "lr,average"}, 1e-4),
        (1.3, 2.8, 10, 0.7, 4, 12, {"optimize": "lr,momentum,direct"}, 2e-3),
    ],
)
def test_solvers_agree(a, b, features, noise, batch, steps, options, tolerance):
    model = Model(PowerLaw(a, b, features), noise, batch)
    native, ipopt = (solve(model, steps, solver=name, **options) for name in ("native", "ipopt"))
    assert "ipopt" in ipopt.method
    assert ipopt.schedule.samples == native.schedule.samples
    assert ipopt.excess_loss == pytest.approx(native.excess_loss, rel=tolerance)


def test_ipopt_refuses_what_it_cannot_finish():
    with pytest.raises(InputError, match="use the native solver"):
        solve(Model(PowerLaw(2, 2, math.inf), 0.5, 5), 10, solver="ipopt")
