import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Adc, Hardware, Problem, example_names, load_problem

SETTINGS = {"lower": -1, "upper": 1, "reference": 0, "period": 2, "horizon": 3, "Q": 1, "R": 1}
INTEGRATOR = {"A": 0, "b": [-1, 1], "u": [0, 1], "sample_time": 0.25, **SETTINGS}


def stored(problem):
    return Problem.from_dict(json.loads(json.dumps(problem.to_dict(), allow_nan=False)))


def test_arrays_take_their_full_shapes():
    problem = Problem(**INTEGRATOR)
    plant = problem.plant
    assert plant.A.tolist() == plant.C.tolist() == [[[1]], [[1]]]
    assert plant.b.tolist() == [[[-0.25], [0.25]]]
    assert (problem.H.shape, problem.h.shape, problem.reference.shape) == ((0, 1), (0,), (1, 1))
    assert (plant.states, plant.inputs, plant.outputs) == (("x1",), ("u1",), ("x1",))
    assert problem.hardware.disturbance.tolist() == [0] and not problem.parameters
    with pytest.raises(InputError, match="made from arrays"):
        problem.with_parameters({"L": 1})


def test_a_source_per_phase_fixes_the_period():
    b = np.arange(4.0).reshape(2, 2, 1)
    problem = Problem(**INTEGRATOR | {"b": b})
    assert (problem.plant.b == b / 4).all()
    with pytest.raises(InputError, match="period x modes x states"):
        problem.replace(period=3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.zeros((3, 1, 1))}, "A: expected shape 1 x 1 or shape 2 x 1 x 1"),
        ({"A": [np.eye(1), np.eye(2)]}, "differ in length"),
        ({"A": np.array([[1j]])}, "real numbers"),
        ({"A": 1e4}, "overflows"),
        ({"b": [0, np.nan]}, "NaN"),
        ({"u": []}, "no modes"),
        ({"horizon": True}, "real numbers"),
        ({"states": ["a", "b"]}, "2 are named"),
        ({"time": "discret"}, "'continuous' or 'discrete'"),
        ({"P": [1, -1]}, r"P\[1\] is not positive definite"),
        ({"max_ripple": 0}, "above zero"),
        ({"hardware": {"delay": 1}}, "must be a Hardware"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(InputError, match=message):
        Problem(**INTEGRATOR | change)


def test_definiteness_does_not_depend_on_the_units():
    problem = load_problem("buck-boost")
    assert problem.replace(Q=[[1e-12, 0.9], [0.9, 1e12]]).Q[0, 1] == 0.9
    with pytest.raises(InputError, match="not positive definite"):
        problem.replace(Q=[[1e-12, 1], [1, 1e12]])


def test_nothing_can_change_a_problem():
    b = np.array([-1.0, 1.0])
    problem = Problem(**INTEGRATOR | {"b": b, "time": "discrete"})
    b[:] = 0
    for copy in (problem, pickle.loads(pickle.dumps(problem))):
        assert copy.plant.b.ravel().tolist() == [-1, 1]
        for part in (copy, copy.plant, copy.hardware):
            arrays = [item for item in vars(part).values() if isinstance(item, np.ndarray)]
            assert arrays and not any(array.flags.writeable for array in arrays)
    with pytest.raises(AttributeError):
        problem.horizon = 1


@pytest.mark.parametrize("name", example_names())
def test_storing_keeps_every_bit(name):
    problem = load_problem(name)
    adc = Adc(gain=0.1, offset=-100, bits=12)
    problem = problem.replace(hardware=Hardware(delay=1, adc=adc), norm=np.inf, P=problem.Q)
    copy = stored(problem)
    assert copy.plant.A.tobytes() == problem.plant.A.tobytes()
    assert copy.plant.b.tobytes() == problem.plant.b.tobytes()
    assert copy.to_dict() == problem.to_dict() == copy.with_parameters({}).to_dict()
    assert copy.fingerprint != load_problem(name).fingerprint


def test_a_damaged_record_is_refused():
    data = load_problem("two-mode").to_dict()
    for part in (data, data["plant"], data["hardware"], data["flow"], data["file"]):
        for key, kept in list(part.items()):
            for part[key] in ([[1, "x"]], {"x": None}):
                with pytest.raises(InputError):
                    Problem.from_dict(data)
            del part[key]
            if key not in ("flow", "between_samples"):  # which format 1 lacks
                with pytest.raises(InputError, match="is missing"):
                    Problem.from_dict(data)
            part[key] = kept


def test_restoring_imports_no_scipy():
    code = (
        "import json, sys; from lcmpc_explicit.problem import Problem;"
        "Problem.from_dict(json.load(sys.stdin)); sys.exit('scipy' in sys.modules)"
    )
    data = json.dumps(load_problem("grid-inverter").to_dict())
    assert subprocess.run([sys.executable, "-c", code], input=data, text=True).returncode == 0


def test_parameters_equal_an_edited_file_and_earlier_changes_stay(edited):
    problem = stored(load_problem("boost").with_parameters({"rc": "10m"}).replace(horizon=4))
    changed = problem.with_parameters({"r0": np.float64(2)})
    edits = {"rc = 0.005": "rc = 0.01", "r0 = 1": "r0 = 2", "horizon = 10": "horizon = 4"}
    assert changed.fingerprint == edited("boost", edits).fingerprint != problem.fingerprint
    assert changed.parameters["k"] == 2 / 2.01
    with pytest.raises(InputError, match="did you mean 'vs'"):
        problem.with_parameters({"Vs": 1})
    with pytest.raises(InputError, match="NaN"):
        problem.with_parameters({"vs": np.nan})


def test_replace_keeps_period_and_modes_consistent():
    fixed = load_problem("lab-buck")
    for changes, expected in [
        ({"period": 4}, (4, None)),
        ({"modes": None}, (13, None)),
        ({"modes": [0, 1]}, (2, (0, 1))),
        ({"horizon": 2}, (13, fixed.modes)),
    ]:
        changed = fixed.replace(**changes)
        for problem in (changed, changed.with_parameters({"Vs": 60})):
            assert (problem.period, problem.modes) == expected
    with pytest.raises(InputError, match="did you mean 'horizon'"):
        fixed.replace(horizn=3)


@pytest.fixture(params=["scipy", "control"])
def ss(request):
    return signal.StateSpace if request.param == "scipy" else pytest.importorskip("control").ss


def test_one_model_driven_by_the_control_set(ss):
    model = ss([[-1]], [[2, 1]], [[3]], [[4, 5]])
    options = {"u": [0, 1], "exogenous": 10, "sample_time": np.log(2), **SETTINGS}
    plant = Problem.from_state_space(model, **options).plant
    np.testing.assert_allclose([plant.A.ravel(), plant.b.ravel()], [[0.5, 0.5], [5, 6]])
    assert (plant.C.ravel().tolist(), plant.d.ravel().tolist()) == ([3, 3], [50, 54])


def test_a_discrete_model_per_mode(ss):
    models = [ss([[a]], [[a]], [[1]], [[0]], dt=0.1) for a in (0.5, 0.25)]
    options = {"u": [0, 1], "exogenous": [8], **SETTINGS}
    plant = Problem.from_state_space(models, **options).plant
    assert (plant.A.ravel().tolist(), plant.b.ravel().tolist()) == ([0.5, 0.25], [4, 2])
    assert plant.sample_time == 0.1
    continuous = ss([[1]], [[1]], [[1]], [[0]])
    for given, change, message in [
        (models, {"sample_time": 0.2}, "disagree"),
        (models, {"exogenous": None}, "B has 1 columns, but 0"),
        (models, {"horizn": 1}, "did you mean 'horizon'"),
        (models[:1], {}, "1 models, but 2 rows"),
        ([models[0], continuous], {}, "mix continuous and discrete"),
        ([continuous] * 2, {}, "pass sample_time"),
        (signal.TransferFunction([1], [1, 1]), {}, "no A, B, C and D"),
    ]:
        with pytest.raises(InputError, match=message):
            Problem.from_state_space(given, **options | change)
