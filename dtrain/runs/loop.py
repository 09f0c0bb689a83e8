"""The training loop, which the command line, the Python calls and the estimators all use."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from dtrain.answers.metrics import PREFIXES
from dtrain.answers.model import Model
from dtrain.devices import wait_for
from dtrain.network.traffic import modelled_seconds
from dtrain.problems.fit import Fit
from dtrain.problems.measurement import Measurement, Obstacle, Request, Trail
from dtrain.runs.crossing import Crossing, rounded_up_by
from dtrain.runs.pace import Seconds, Stopwatch
from dtrain.runs.stopping import History, Status, check_interval, is_check, is_test, shortfall, verdict
from dtrain.settings.config import Config
from dtrain.transport.launcher import are_ranks_local


@dataclass(frozen=True)
class Outcome:
    status: Status
    history: History
    shortfall: str | None
    """If the run has not converged, a message that says why and what would help."""
    last: Measurement
    seconds: Seconds
    """This rank's time in the loop, without that of a run that it continues."""
    rounded_up_by: int | None = None
    """If the run has converged, it has crossed its goal at most this many rounds before its last."""

    @property
    def model(self) -> Model:
        return self.last.model


class Observer:
    """Something that follows a run and may ask it to stop, such as its folder or its progress bar."""

    def record(self, measurement: Measurement) -> None:
        """Receive a measurement, whose row is the newest of the history."""

    def checkpoint(self, fit: Fit, history: History, seconds: float) -> None:
        """Save all that a resumed run needs."""

    def wants_stop(self) -> bool:
        return False


def train(
    fit: Fit,
    observers: Sequence[Observer] = (),
    past: Sequence[dict[str, float]] = (),
    seconds: float = 0.0,
    seeks_crossing: bool = False,
) -> Outcome:
    """Run a fit to its end. A restored fit continues from its `past` history and `seconds`.

    With `seeks_crossing`, it tries to end in the very round in which it crosses its goal, and not at the next check.
    """
    training = _Training(fit, observers, past, seconds, seeks_crossing)
    while training.status is None:
        training.after_round(fit.step(training.request()))
    return training.finish()


def train_together(fits: Sequence[Fit], observers: Sequence[Observer] = ()) -> list[Outcome]:
    """Run several fits of one kind, on one network, to their ends."""
    trainings = [_Training(fit, observers, (), 0.0) for fit in fits]
    while running := [each for each in trainings if each.status is None]:
        measurements = fits[0].step_together({each.fit: each.request() for each in running})
        for training, own in zip(running, measurements, strict=True):
            training.after_round(own)
    return [training.finish() for training in trainings]


class _Training:
    """Asks one fit for measurements, keeps its history, and decides when it has ended.

    A run ends with the measurement that shows its end. So a fit whose measurements come late gives the same history,
    model and checkpoints as one whose measurements come at once.
    """

    def __init__(
        self,
        fit: Fit,
        observers: Sequence[Observer],
        past: Sequence[dict[str, float]],
        seconds: float,
        seeks_crossing: bool = False,
    ) -> None:
        self.fit = fit
        self._config = fit.problem.config
        self._last_round = self._config.max_rounds or 0
        self._check_interval = fit.check_interval
        self._observers = observers
        self._history = [_with_modelled_times(row, self._config) for row in past]
        # Under --survive, the past rows come from another set of sites, so the stopping rules must not look at them.
        self._first_own_row = len(past) if self._config.survive else 0
        self._began = time.perf_counter() - seconds
        self._stopwatch = Stopwatch(fit.problem.transport.links)
        self._last: Measurement | None = None
        self._trail = Trail()
        self._previous_round = fit.rounds
        self.status: Status | None = None
        self._crossing: Crossing | None = None
        if seeks_crossing and fit.is_in_step and not (self._config.check_every or fit.is_measured_in_rounds):
            self._crossing = Crossing(self._config, self._check_interval)
            for row in past:
                if row["round"] < fit.rounds:
                    self._crossing.record(row)
        # Local ranks lose less by waiting for each measurement than by running on past the last.
        has_distant_ranks = fit.problem.transport.size > 1 and not are_ranks_local()
        # The search for a crossing needs each measurement at once, since it may then ask for the very next round.
        self._may_be_late = has_distant_ranks and not (self._crossing or fit.is_measured_in_rounds)
        if not fit.has_model:
            return
        round = fit.rounds
        request = Request(self._is_test(round), trail=self._trail)
        if past and past[-1]["round"] == round:
            # The last round is judged again, since a resumed run may have another goal and other test rows.
            self._history.pop()
            self._first_own_row = min(self._first_own_row, len(self._history))
            self._judge(fit.measure(request), past[-1]["seconds"])
        elif not past or round >= self._last_round or self._config.survive:
            if self._may_be_late and fit.is_in_step and round < self._last_round:
                fit.start_measurement(request._replace(may_be_late=True))
            else:
                self._record(fit.measure(request))

    def request(self) -> Request:
        """Return what is asked of the next round. A history without a row gets one as soon as there is a model."""
        wants_stop = any(observer.wants_stop() for observer in self._observers)
        if not self.fit.is_in_step:
            return self._asynchronous_request(wants_stop)
        round = self.fit.rounds + 1
        lacks_first_row = not (self._history or self._may_be_late)
        is_due = self._is_check(round) or round >= self._last_round or lacks_first_row
        return Request(self._is_test(round), wants_stop, self._trail, is_due, may_be_late=self._may_be_late)

    def after_round(self, measurements: Sequence[Measurement]) -> None:
        round = self.fit.rounds
        if measurements:
            self._record_until_end(measurements)
        elif self._crossing and self._crossing.is_due(round):
            self._record(self._measure_off_the_clock())
        every = self._config.checkpoint_every
        is_checkpoint_due = every and round // every > self._previous_round // every
        self._previous_round = round
        # A checkpoint holds no measurement that is under way, so its history must have them all.
        if self.status is None and (is_checkpoint_due or round >= self._last_round):
            self._record_until_end(self.fit.wait_for_measurements())
        if is_checkpoint_due and self.status is None:
            self._checkpoint()

    def finish(self) -> Outcome:
        status = self.status
        assert status and self._last
        if status != "diverged" and self._config.checkpoint_every:
            self._checkpoint()
        obstacle = self._last.obstacle
        doubt = self.fit.doubts(self._last) if status in ("converged", "max_rounds") else None
        if doubt:
            obstacle = Obstacle(doubt, is_certain=status == "converged")
            if obstacle.is_certain:
                status = "stalled"
        why = shortfall(status, self._own_history, self._config, obstacle, self._last.is_at_rest)
        excess = None
        if status == "converged":
            # Such a fit is checked at each new model.
            excess = 0 if self._last.is_check else rounded_up_by(self._own_history, self._config)
        return Outcome(status, self._history, why, self._last, self._stopwatch.read(), excess)

    @property
    def _own_history(self) -> History:
        return self._history[self._first_own_row :]

    def _asynchronous_request(self, wants_stop: bool) -> Request:
        """Ask for the next measurement, whose round is not yet known. It is tested if the next check would be."""
        round = self.fit.rounds
        interval = check_interval(round, self._config, self._check_interval)
        with_test = self._is_test(round - round % interval + interval)
        interval = min(interval, self._last_round - round)
        return Request(with_test, wants_stop, self._trail, may_be_late=True, interval=interval)

    def _is_check(self, round: int) -> bool:
        return not self.fit.is_in_step or is_check(round, self._config, self._check_interval)

    def _is_test(self, round: int) -> bool:
        return is_test(round, self._config, self._check_interval)

    def _measure_off_the_clock(self) -> Measurement:
        """Take an extra measurement, whose time does not count towards the run's seconds."""
        wait_for(self.fit.problem.device)
        began = time.perf_counter()
        measurement = self.fit.measure(Request(with_test=False, trail=self._trail))
        self._began += time.perf_counter() - began
        return measurement

    def _record_until_end(self, measurements: Sequence[Measurement]) -> None:
        for measurement in measurements:
            if self.status is None:
                self._record(measurement)

    def _record(self, measurement: Measurement) -> None:
        self._judge(measurement, time.perf_counter() - self._began)
        for observer in self._observers:
            observer.record(measurement._replace(row=self._history[-1]))

    def _judge(self, measurement: Measurement, seconds: float) -> None:
        """Add a row to the history, and set `status`. The last row of a run gets all test metrics.

        The row of a late measurement has the time of its round. Only the last row has all `seconds` of the run.
        """
        self._last = measurement
        row = self._row_of(measurement) | {"seconds": seconds}
        self._history.append(_with_modelled_times(row, self._config))
        is_due = measurement.is_check or self._is_check(measurement.round)
        if self._crossing:
            is_due = is_due or self._crossing.is_due(measurement.round)
            self._crossing.record(row)
        if measurement.wants_stop:
            self.status = "interrupted"
        self.status = verdict(self._own_history, self._config, measurement, is_due) or self.status
        if self.status is None:
            if measurement.began is not None:
                self._history[-1]["seconds"] = measurement.began - self._began
            return
        self.fit.end_at(measurement)
        if tested := self.fit.final_test(measurement):
            self._history[-1] = _without_test_metrics(self._history[-1]) | _test_metrics(tested.row)

    def _row_of(self, measurement: Measurement) -> dict[str, float]:
        """Return the history's row for a measurement. If it was not tested, the row repeats the last test metrics."""
        repeats = not measurement.is_tested and self.fit.problem.dataset.has_tests and self._own_history
        return measurement.row | _test_metrics(self._history[-1] if repeats else measurement.row)

    def _checkpoint(self) -> None:
        for observer in self._observers:
            observer.checkpoint(self.fit, self._history, time.perf_counter() - self._began)


def _test_metrics(row: dict[str, float]) -> dict[str, float]:
    """Return a row's test metrics, with the round in which they were measured."""
    metrics = {name: value for name, value in row.items() if name.startswith(PREFIXES)}
    if metrics:
        metrics["tested_round"] = row.get("tested_round", row["round"])
    return metrics


def _without_test_metrics(row: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in row.items() if not name.startswith(PREFIXES)}


def _with_modelled_times(row: dict[str, float], config: Config) -> dict[str, float]:
    """Return the row with its time on each modelled network. Stored times are replaced, as the networks may differ."""
    row = {name: value for name, value in row.items() if not name.startswith("modelled_")}
    if "exchanges" not in row:  # A history of an earlier format lacks this count.
        return row
    counts = row["exchanges"], row["busiest_link_bytes"]
    return row | {name: modelled_seconds(*counts, *network) for name, network in config.networks.items()}
