"""The control set of a network, which diodes conduct in each mode, and the operating point."""

import itertools
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.circuit.analysis import Probe
from lcmpc_explicit.circuit.devices import linearise_diode
from lcmpc_explicit.circuit.gates import Setting
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.parts import listed
from lcmpc_explicit.circuit.positions import LEAST_CURRENT, NEGLIGIBLE, Mode, Positions
from lcmpc_explicit.circuit.stage import STRAY_OHMS
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.text import format_numbers

# The ways to choose the conducting diodes grow exponentially, so the search is cut at these.
_MOST_MODES = 24  # for one setting of the switches
_MOST_CHOICES = 50_000  # of a mode for every setting, that are listed
_MOST_TRIALS = 200  # of those choices, for which an operating point is sought
_REACHED = 2e-3  # an output within this share of the reference has reached it
_SATURATED = 1 / 4  # a closed switch that drops this share of the supply carries a runaway current

# These serve the least-squares search for the duty ratios.
_UNDECIDED = 1e-7  # of the largest singular value: a direction in which nothing restores the state
_WEAK = 0.02  # amperes for each volt: a conductance that leaves a flying capacitor flying
_AT_REST = 1e-6  # of the largest state: a smaller rate counts as none
_OUTPUT_WEIGHT = 300  # of the output's error, against leaving the netlist's own duty ratios
_IMBALANCE_WEIGHT = 30  # of a flying capacitor's mean current, against the output's error
_START_MARGIN = 1e-3  # the search starts this far inside its bounds
_LEAST_SHARE = 1e-9  # of a mode, so that the shares never sum to 0
_MOST_EVALUATIONS = 60


class Operation(NamedTuple):
    """The averaged circuit at its reference."""

    states: list[str]
    modes: list[Mode]
    x: Floats
    pattern: list[tuple[int, float]]  # a switching period: each mode, and the share that it lasts
    positions: Positions


class _Balance(NamedTuple):
    """A steady state of the averaged circuit, for these shares of the time in each mode."""

    shares: Floats
    x: Floats
    y: Floats
    miss: float  # the output's relative error, plus 1 if the state is not at rest
    drift: Floats  # in each direction that the averaged circuit leaves undecided


def find_operation(network: Network, outputs: list[Probe], reference: Floats) -> Operation:
    """Find the modes, and the operating point at which the outputs meet the reference.

    Each depends on the other. The choice with the fewest conducting diodes is taken, among those
    whose diodes behave as assumed at the operating point that results.
    """
    finder = _Finder(network, outputs, reference)
    options = finder.all_options()
    pattern = [(setting, share) for setting, share in network.gates.pattern if setting in options]
    own = np.array([sum(share for one, share in pattern if one == setting) for setting in options])
    if len(options) < 2:
        raise InputError(
            f"{network.netlist.path}: in {'all but one' if options else 'every'} position, the "
            f"switches of {', '.join(network.gates.inputs)} short a source or a capacitor, or open "
            "an inductor. Check each switch's nodes and gate, that every inductor has a switch or "
            "a diode to freewheel through, and that a transformer's coupling is 0.95 or more"
        )
    start = own / own.sum() if (own > 0).sum() > 1 else np.full(len(own), 1 / len(own))
    modes, found = finder.best_choice(list(options.values()), start)
    finder.fit_transistors(modes, found.x)
    modes = finder.relinearise(modes, found)
    found = finder.balance(modes, start)
    if not found.miss <= _REACHED:
        raise finder.out_of_reach(found)
    kept = []
    for k, mode in enumerate(modes):
        if finder.agrees(mode, found.x):
            kept.append(k)
        else:
            finder.leave_out(mode.setting, "its diodes would change over")
    if len(kept) < 2:
        raise finder.undecided_diodes()
    modes = [modes[k] for k in kept]
    timing = _retime(pattern, modes, own[kept], found.shares[kept])
    return Operation(finder.states, modes, found.x, timing, finder)


def _retime(
    pattern: list[tuple[Setting, float]], modes: list[Mode], old: Floats, new: Floats
) -> list[tuple[int, float]]:
    """Stretch the netlist's pattern, so that each mode has its ``new`` share for its ``old`` one.

    The modes that the pattern lacks come at its end.
    """
    index = {mode.setting: k for k, mode in enumerate(modes)}
    parts = [(index[setting], share) for setting, share in pattern if setting in index]
    timing = [(k, share / old[k] * new[k]) for k, share in parts]
    return timing + [(k, new[k]) for k in range(len(modes)) if not old[k]]


def _are_flying(A: Floats) -> Bools:
    """Which states (n,) one other state drives up in one mode and down in another, and little else.

    Each state's rows of ``A`` (modes, n, n) are scaled so that their largest entry is 1.
    """
    reverses = (A.max(axis=0) > 1 - _WEAK) & (A.min(axis=0) < _WEAK - 1)
    return reverses.any(axis=1) & ((np.abs(A).max(axis=0) > _WEAK).sum(axis=1) == 1)


class _Finder(Positions):
    def __init__(self, network: Network, outputs: list[Probe], reference: Floats) -> None:
        super().__init__(network, outputs)
        self._reference = reference

    def all_options(self) -> dict[Setting, list[Mode]]:
        """The modes of each admissible setting."""
        options = {}
        for setting in itertools.product((0, 1), repeat=len(self._network.gates.inputs)):
            if modes := self.options(setting):
                options[setting] = modes
            else:
                self.leave_out(setting, "it shorts a source or a capacitor, or opens an inductor")
        return options

    def out_of_reach(self, nearest: _Balance) -> NoSolutionError:
        """The error for a reference that no duty ratio gives."""
        netlist, branches = self._network.netlist, self._network.branches
        advice = "Check the reference and its sign, the supply and the load"
        if any(part.kind == "D" for part in self._network.stage.parts):
            advice += ", and each diode's direction"
        if weak := [p for p in branches if p.kind == "S" and netlist.size(p) > STRAY_OHMS]:
            ohms = max(map(netlist.size, weak))
            advice += f". The on-resistance of {listed(weak)} is as much as {ohms:.3g} ohm"
        return NoSolutionError(
            f"{netlist.path}: an output of {format_numbers(self._reference)} cannot be reached at "
            f"any duty ratio; the nearest is {format_numbers(nearest.y.round(9))}. {advice}"
        )

    def undecided_diodes(self) -> NoSolutionError:
        """The error for diodes that would change over within a position of the switches."""
        return NoSolutionError(
            f"{self._network.netlist.path}: at no operating point near the reference does each of "
            f"{listed(self._diodes)} conduct, or block below its BV, for a whole position of the "
            "switches. Check the reference's sign and each diode's direction. Clamps, reset "
            "windings, resonant converters and discontinuous conduction are not modelled"
        )

    def leave_out(self, setting: Setting, reason: str) -> None:
        pairs = zip(self._network.gates.inputs, setting, strict=True)
        position = ", ".join(f"{name} = {value}" for name, value in pairs)
        self._network.netlist.notes.append(f"{position} is not in the control set: {reason}.")

    def best_choice(self, options: list[list[Mode]], start: Floats) -> tuple[list[Mode], _Balance]:
        """Choose a mode for each setting, and return them with their operating point.

        The settings of the netlist's own pattern decide that point. Each of the others then takes
        its first mode that is valid there.
        """
        varied = [own if share else own[:1] for own, share in zip(options, start, strict=True)]
        every = itertools.product(*(own[:_MOST_MODES] for own in varied))
        choices = list(itertools.islice(every, _MOST_CHOICES))
        choices.sort(key=lambda modes: sum(len(mode.closed) for mode in modes))
        trials = [list(choice) for choice in choices[:_MOST_TRIALS]]
        agreeing, seen = [], set()
        for modes in trials:
            if (key := tuple(frozenset(mode.closed) for mode in modes)) in seen:
                continue
            seen.add(key)
            found = self.balance(modes, start)
            used = [mode for mode, share in zip(modes, start, strict=True) if share]
            agrees = all(self.agrees(mode, found.x) for mode in used)
            if agrees and not self._saturates(used, found.x):
                agreeing.append((found, modes))
                if found.miss <= _REACHED:
                    break
            elif len(choices) > _MOST_TRIALS and len(trials) < 2 * _MOST_TRIALS:
                # There are too many to try all, so try what the diodes would do at this point too.
                trials.append(self._valid_at(found.x, modes, varied))
        if not agreeing:
            plainest = self.balance(trials[0], start)
            has_diodes = any(part.kind == "D" for part in self._network.stage.parts)
            if _REACHED < plainest.miss < 1 and not has_diodes:  # body diodes are not to blame
                raise self.out_of_reach(plainest)
            raise self.undecided_diodes()
        found, modes = min(agreeing, key=lambda pair: pair[0].miss)
        return self._valid_at(found.x, modes, options), found

    def _valid_at(self, x: Floats, modes: list[Mode], options: list[list[Mode]]) -> list[Mode]:
        """The modes, with each that is not valid at ``x`` replaced by an option that is."""
        return [
            next((mode for mode in (chosen, *own) if self.agrees(mode, x)), chosen)
            for chosen, own in zip(modes, options, strict=True)
        ]

    def relinearise(self, modes: list[Mode], found: _Balance) -> list[Mode]:
        """Linearise each diode at its mean current, and derive the modes again.

        A diode that never conducts is linearised at the largest inductor current.
        """
        point = np.append(found.x, 1)
        netlist = self._network.netlist
        currents = [abs(x) for x, name in zip(found.x, self.states, strict=True) if name[0] == "i"]
        for k, diode in enumerate(self._diodes, self._first_diode):
            shares = found.shares * [diode.name in mode.closed for mode in modes]
            in_modes = -np.array([mode.rows[k] @ point for mode in modes])
            mean = in_modes @ shares / (shares.sum() or 1)
            current = max(mean if mean > NEGLIGIBLE else max(currents, default=1), LEAST_CURRENT)
            linearise_diode(netlist, diode, float(current))
            what = f"a drop and a resistance, which fit it at {current:.3g} A"
            what = what if any(diode.name in mode.closed for mode in modes) else "always blocking"
            netlist.notes.append(f"{diode.name} is taken as {what}.")
        return [self.mode(mode.setting, mode.closed) or mode for mode in modes]

    def _saturates(self, modes: list[Mode], x: Floats) -> bool:
        """Whether a transformer's current is limited only by a switch's resistance.

        The averaged circuit has such a steady state if the on-time is too long for the core to
        reset. A real core would saturate.
        """
        branches = self._network.branches if self._network.cores else []
        supply = max(
            (abs(self._values[p.value]) for p in branches if p.kind == "V"), default=np.inf
        )
        drops = (
            self.measure(mode, Probe(part.nodes), x)
            for mode in modes
            for part in branches
            if part.kind == "S" and part.name in mode.closed
        )
        return any(abs(drop) > _SATURATED * supply for drop in drops)

    def balance(self, modes: list[Mode], start: Floats) -> _Balance:
        """The shares of the modes that give the reference, and are nearest to ``start``.

        Modes that have no share in ``start`` are used only if the others cannot do it alone.
        """
        from scipy.optimize import least_squares

        n = len(self.states)
        rows = np.array([mode.rows[: self._first_diode] for mode in modes])
        rows[:, :n] /= np.abs(rows[:, :n, :n]).max(axis=(0, 2), initial=1e-300)[:, None]
        # The averaged circuit leaves a flying capacitor's voltage undecided, or all but so. It is
        # put where the ripple is least, unless an output sets it. The search drives its mean
        # current to 0.
        is_voltage = [name[0] == "v" for name in self.states]
        flying = np.flatnonzero(_are_flying(rows[:, :n, :n]) & is_voltage & (len(start) > 2))
        size = np.abs(self._reference).max() or 1.0

        def equations(shares: Floats) -> Floats:
            """Rows (n, n + 1) that the steady state makes 0."""
            mean = np.tensordot(shares, rows, 1)
            errors = mean[n:] - np.outer(self._reference, np.eye(n + 1)[n])
            ripple = np.sqrt(shares)[:, None, None] * rows[:, :n]
            terms = np.vstack([*ripple, _OUTPUT_WEIGHT * errors])
            least = terms[:, flying].T @ terms
            mean[flying] = least / np.abs(least[:, :n]).max(axis=1, keepdims=True, initial=1e-300)
            return mean[:n]

        # Any other direction in which nothing restores the state is given a leak. The state's part
        # in it is then proportional to its rate there, and the search drives that to 0 too.
        _, sizes, directions = np.linalg.svd(equations(start)[:, :n])
        loose = directions[(sizes < _UNDECIDED * sizes[0]) & (len(start) > 2)]
        rows[:, :n, :n] -= loose.T @ loose

        def at(shares: Floats) -> _Balance:
            mean = np.tensordot(shares := shares / shares.sum(), rows, 1)
            rest = equations(shares)
            x = np.linalg.lstsq(rest[:, :n], -rest[:, n], rcond=1e-10)[0]
            is_moving = np.abs(rest @ [*x, 1]).max() > _AT_REST * np.abs(x).max()
            drift = np.append(loose @ x, mean[flying] @ [*x, 1]) / (np.abs(x).max() or 1)
            y = mean[n:] @ [*x, 1]
            miss = np.abs(y - self._reference).max() / size + is_moving
            return _Balance(shares, x, y, float(miss), drift)

        def residuals(own: Floats, free: Floats) -> Floats:
            one = at(own @ free)
            error = np.append((one.y - self._reference) / size, _IMBALANCE_WEIGHT * one.drift)
            return np.concatenate(
                [_OUTPUT_WEIGHT * np.arcsinh(error), own @ free - start, [own.sum() - 1]]
            )

        found = []
        for free in (np.eye(len(start))[start > 0], np.eye(len(start))):
            first = np.clip(free @ start, _START_MARGIN, 1 - _START_MARGIN)
            own = least_squares(
                residuals, first, bounds=(_LEAST_SHARE, 1), args=(free,), max_nfev=_MOST_EVALUATIONS
            ).x
            found.append(at(own @ free))
            if found[-1].miss <= _REACHED or start.all():
                break
        return min(found, key=lambda one: one.miss)
