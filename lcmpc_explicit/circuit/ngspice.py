"""ngspice's shared library as a plant: it stops at every sample, and asks for the gates."""

import bisect
import contextlib
import ctypes as c
import ctypes.util
import functools
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError

_POINTS = 16  # the fewest time steps that ngspice takes in a sample
_TIME_TOLERANCE = 1e-6  # of a sample: a time step that ends this near a sampling instant is at it
_EDGE_TOLERANCE = 1e-9  # of a sample: a source still has its old level this long after an edge
_TRIAL_SECONDS = 60  # within which ngspice must have read a deck, and run it for a few samples
_TRIAL_SAMPLES = 2
_LONGEST_LOG = 300  # characters of ngspice's own messages that are shown
_LOCK = threading.Lock()  # the library holds one circuit

Levels = Mapping[str, float]  # of the external sources
Schedule = Mapping[float, Levels]  # from each share of a sample on, in order and starting with 0
# Takes the vectors' values at a sample. Returns the schedule up to the next one, or None to stop.
Control = Callable[[Floats], Schedule | None]


class NgspiceError(InputError):
    """ngspice could not read a deck, or could not run it to its end."""

    def __init__(self, message: str, log: str = "") -> None:
        super().__init__(message)
        self.log = log or message  # without our advice


class _Value(c.Structure):
    _fields_ = (("name", c.c_char_p), ("real", c.c_double))


class _Point(c.Structure):
    _fields_ = (("count", c.c_int), ("index", c.c_int), ("values", c.POINTER(c.POINTER(_Value))))


class _Transient:
    """One run. An exception cannot pass through the library, so it is kept for afterwards."""

    def __init__(
        self,
        vectors: Sequence[str],
        sample_time: float,
        sources: Levels,
        control: Control,
        stop_at: Callable[[float], object],
    ) -> None:
        self._names = ["time", *vectors]
        self._sample_time = sample_time
        self._control = control
        self._places: list[int] = []
        self._stop_at = stop_at
        self._levels = [sources]  # in this sample
        self._edges = list[float]()  # the times between them
        self.is_stopped = False
        self.rows = list[list[float]]()
        self.log = list[str]()
        self.samples = 0
        self.error: BaseException | None = None

    def on_point(self, point: Any) -> None:
        try:
            values = point.values
            if not self._places:
                names = [values[k][0].name.decode().lower() for k in range(point.count)]
                names = [name[2:-1] if name.startswith("v(") else name for name in names]
                if lacking := set(self._names) - set(names):
                    raise NgspiceError(f"ngspice has no vector {min(lacking)}; check the probes")
                self._places = list(map(names.index, self._names))
            if not self.is_stopped:
                self.rows.append(row := [values[k][0].real for k in self._places])
                if row[0] >= (self.samples - _TIME_TOLERANCE) * self._sample_time:
                    self._follow(self._control(np.array(row[1:])))
                    self.samples += 1
        except BaseException as error:
            self.error = self.error or error
            self.is_stopped = True

    def _follow(self, schedule: Schedule | None) -> None:
        """Take the schedule of the sample that begins, and have ngspice stop at each edge.

        It must also stop at the sample's end. A pulse source cannot serve as the clock for that,
        because ngspice forgets its later corners once a time step happens to end on one.
        """
        if schedule is None:
            self.is_stopped = True
            return
        times = [(self.samples + share) * self._sample_time for share in schedule if share]
        for time in (*times, (self.samples + 1) * self._sample_time):
            self._stop_at(time)
        self._edges = [time + _EDGE_TOLERANCE * self._sample_time for time in times]
        self._levels = list(schedule.values())

    def level(self, source: str, time: float) -> float:
        """An external source's level. It is NaN once the run is stopped, which ends the run."""
        if self.is_stopped:
            return np.nan
        return self._levels[bisect.bisect(self._edges, time)].get(source, 0.0)


class _Library:
    """The shared library. It is initialised only once, so its callbacks serve the current run."""

    run: _Transient | None = None

    def __init__(self, name: str) -> None:
        self.calls = c.CDLL(name)
        tail = (c.c_int, c.c_void_p)
        text = c.CFUNCTYPE(c.c_int, c.c_char_p, *tail)(self._on_text)
        point = c.CFUNCTYPE(c.c_int, c.POINTER(_Point), c.c_int, *tail)(self._on_point)
        source = c.CFUNCTYPE(c.c_int, c.POINTER(c.c_double), c.c_double, c.c_char_p, *tail)(
            self._on_source
        )
        ignore = c.CFUNCTYPE(c.c_int)(lambda: 0)
        self._callbacks = text, point, source, ignore  # ctypes frees a callback that nothing holds
        # ngspice runs the .spiceinit of the working folder, or else that of the home folder. Only
        # later versions can be told not to, so it is started beside an empty one.
        with _own_folder():
            Path(".spiceinit").write_text("* empty\n")
            if hasattr(self.calls, "ngSpice_nospiceinit"):
                self.calls.ngSpice_nospiceinit()
            self.calls.ngSpice_Init(text, None, ignore, point, ignore, None, None)
        self.calls.ngSpice_Init_Sync(source, None, None, None, None)
        self.calls.ngSpice_SetBkpt.argtypes = (c.c_double,)

    def _on_text(self, line: bytes, *_: Any) -> int:
        if self.run and line.startswith(b"stderr"):
            self.run.log.append(line[6:].decode(errors="replace").strip())
        return 0

    def _on_point(self, point: Any, *_: Any) -> int:
        if self.run:
            self.run.on_point(point[0])
        return 0

    def _on_source(self, value: Any, time: float, name: bytes, *_: Any) -> int:
        value[0] = self.run.level(name.decode().lower(), time) if self.run else np.nan
        return 0


@contextlib.contextmanager
def _own_folder() -> Iterator[None]:
    """Work in an empty folder, which is removed afterwards. That holds for the whole process."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
    ):
        yield


@functools.cache
def _load(given: str | None) -> _Library:
    usual = [
        ctypes.util.find_library("ngspice"),
        "ngspice.dll",
        "/opt/homebrew/lib/libngspice.dylib",
    ]
    for name in filter(None, [given] if given else usual):
        try:
            return _Library(name)
        except (OSError, AttributeError):
            continue
    raise InputError(
        f"ngspice's shared library {f'is not at {given}' if given else 'was not found'}. "
        "Install it (Debian and Ubuntu: apt install libngspice0; macOS: brew install libngspice; "
        "Windows: ngspice.dll from ngspice's download page, or from KiCad's bin folder), and if "
        "need be set NGSPICE_LIBRARY_PATH to that file"
    )


def require_ngspice() -> None:
    """Raise an error that says how to get the library, if it is missing."""
    _load(os.environ.get("NGSPICE_LIBRARY_PATH"))


def run_transient(
    lines: Sequence[str],
    vectors: Sequence[str],
    sample_time: float,
    steps: int,
    sources: Levels,
    control: Control,
) -> Floats:
    """Run a deck from its ``ic=`` values, for ``steps`` samples or until ``control`` stops it.

    Returns a row for each of ngspice's own steps: the time, and then the ``vectors``.
    """
    library = _load(os.environ.get("NGSPICE_LIBRARY_PATH"))
    run = _Transient(vectors, sample_time, sources, control, library.calls.ngSpice_SetBkpt)
    step = sample_time / _POINTS
    deck = [line.encode() for line in (*lines, ".end")]
    with _LOCK:
        library.run = run
        try:
            library.calls.ngSpice_Circ((c.c_char_p * (len(deck) + 1))(*deck, None))
            # The deck's relative paths have been followed by now. Some models write logs in a run.
            with _own_folder():
                library.calls.ngSpice_Command(
                    f"tran {step} {steps * sample_time} 0 {step} uic".encode()
                )
        finally:
            library.run = None
            for command in (b"remcirc", b"destroy all"):
                library.calls.ngSpice_Command(command)
    if run.error:
        raise run.error
    if not run.is_stopped and run.samples <= steps:
        log = " ".join(run.log[-4:] if run.samples else run.log)[-_LONGEST_LOG:]
        raise NgspiceError(
            f"ngspice stopped after {run.samples} samples: {log} Give each switch some "
            "resistance, and a winding with leakage a snubber",
            log,
        )
    return np.array(run.rows)


def require_readable(lines: Sequence[str], sample_time: float) -> None:
    """Raise an `NgspiceError` unless ngspice can read a deck and start it.

    The trial has a process of its own, because some text makes the library crash.
    """
    script = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as spice; "
    script += f"spice._try({float(sample_time)!r})"
    try:
        done = subprocess.run(
            [sys.executable, "-I", "-c", script],
            input="\n".join(lines).encode(),
            capture_output=True,
            timeout=_TRIAL_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise NgspiceError(f"it had not started after {_TRIAL_SECONDS} s") from None
    if done.returncode:
        raise NgspiceError(
            done.stdout.decode(errors="replace").strip()[-_LONGEST_LOG:] or "it crashed"
        )


def _try(sample_time: float) -> None:
    """Run the deck of the standard input for a few samples, and print why that fails."""
    lines = sys.stdin.buffer.read().decode().split("\n")
    try:
        run_transient(lines, [], sample_time, _TRIAL_SAMPLES, {}, lambda _: {0: {}})
    except NgspiceError as error:
        sys.stdout.buffer.write(error.log.encode())
        sys.exit(1)
