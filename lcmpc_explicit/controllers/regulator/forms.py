"""Which form of the regulator a problem gets."""

from lcmpc_explicit.controllers.regulator.form import Form
from lcmpc_explicit.controllers.regulator.pulses.search import PulseForm
from lcmpc_explicit.controllers.regulator.switching.search import SwitchingForm
from lcmpc_explicit.problem import Problem


def form_of(problem: Problem) -> type[Form]:
    return PulseForm if problem.timer else SwitchingForm
