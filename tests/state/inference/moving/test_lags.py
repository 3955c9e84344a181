import numpy as np

from taskmix.simulation.moving import Motion
from taskmix.state.estimation.moving.steps import Steps
from taskmix.state.inference.moving.lags import YEAR
from taskmix.state.inference.moving.timeline import Timeline
from tests.state.moving import simulated, usual_model


def test_the_columns_are_those_that_stored_corrections_were_fitted_to():
    model, line = usual_model().alone(0), Timeline.of(simulated(Motion(reporting=0.6, wild=0.1), 3, 25)[0])
    steps = Steps(model, line)
    found = steps.likeliest
    rows = np.flatnonzero(line.previous >= 0)[::-1]
    is_garbage = (found.kept == 0) & (np.abs(found.errors) >= model.dynamics.surprises.usual)
    assert is_garbage.any()
    labels = np.where(is_garbage, found.means, line.y)
    for row, inputs in zip(rows, steps.inputs(rows), strict=True):
        past = np.arange(line.offsets[line.owner[row]], row)
        one, two, three, seven = (past[max(len(past) - lag, 0)] for lag in (1, 2, 3, 7))
        expected = [
            labels[one] - found.means[row],
            *labels[[two, three, seven]] - labels[one],
            *(labels - found.means)[[one, two, seven]],
            labels[past].mean() - labels[one],
            found.means[row],
            1 / len(past),
            np.log1p((line.at[row] - line.at[one]) / model.dynamics.clock.gap),
            *line.x[row],
            *line.x[row] - line.x[one],
            *line.x[row] - line.x[past].mean(axis=0),
            found.deviations[row],
            *line.at[row] % np.array([1, 7, YEAR]),
        ]
        np.testing.assert_allclose(inputs, expected, atol=1e-9)
