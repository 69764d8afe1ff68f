"""The concurrent scheme: one model whose weights are a polynomial in k."""

import numpy as np

from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import UNCONVERGED, Point
from ldstop_tf.core.policies import STEPPING
from ldstop_tf.schedules import Concurrent
from ldstop_tf.training import verdict
from ldstop_tf.training.progress import Member, Polynomial, Progress
from ldstop_tf.training.sequential import SequentialSweep


class ConcurrentSweep(SequentialSweep):
    """A round takes one training step at each k, and projects the changes on the polynomial."""

    schedule: Concurrent

    def run(self) -> None:
        while self.origin is None and not self.trainer.stop_sweep:
            self.approach.target = 0.0
            self._take_step(0.0)
        if self.origin is None:
            return
        if 0.0 in self.schedule.k and 0.0 not in self.finished:
            self._report(self.origin)
        wanted = [
            k for k in self.schedule.k if k != 0 and not self.simulator.dynamics.search.diverges(k)
        ]
        if self.model is None or self.model.k != wanted:
            self.model, self._counters = self._new_model(wanted, self.origin), []
        if any(k not in self.finished for k in wanted):
            self._train_together(self.model, self.origin)
        while (
            not self.trainer.stop_sweep and (k := self.schedule.next_k(self.finished)) is not None
        ):
            self._report(self._edge_before(k) or self._conclude(self.model, k))

    def _new_model(self, wanted: list[float], origin: Point) -> Polynomial:
        self.updates.reset()
        start = origin.replace(tangent=np.zeros(0))
        members = []
        for k in wanted:
            self._begin(k, start, 0)
            progress = self._new_progress(k, True, start)
            members.append(Member(self._working, self.updates.state(), progress))
        values, moved = np.zeros((2, len(wanted), self.control.parameters))
        model = Polynomial(wanted, members, origin.weights.copy(), values, moved, -STEPPING.ramp)
        if self.donors:
            self._borrow(model)
        return model

    def _borrow(self, model: Polynomial) -> None:
        """Start from the donors' weights, and in their units, with no need of a ramp."""
        size = model.values.shape[1]
        model.base[size:] = self.donors[0].weights[size:]
        for index, k in enumerate(model.k):
            donor = self.donors[int(np.argmin([abs(point.k - k) for point in self.donors]))]
            model.moved[index] = (donor.weights - model.base)[:size]
        self._project(model)
        model.round = 0

    def _hold(self, model: Polynomial, index: int) -> None:
        weights, member = model.base.copy(), model.members[index]
        weights[: model.values.shape[1]] += model.values[index]
        self.control.set_flat(weights)
        self.method.memory, self.mean.pool = member.method
        self.updates.restore(member.optimizer)

    def _train_together(self, model: Polynomial, origin: Point) -> None:
        trainer, members = self.trainer, model.members
        for k in model.k:
            if k not in self.finished:
                self.hooks.k_begin(k)
        trainer.stop_training = False
        self.hooks.rounds_begin()
        self.hooks.restore(self._counters)
        while not (trainer.stop_sweep or model.trained):
            index = model.turn
            member = members[index]
            if not member.progress.failed:
                self._hold(model, index)
                self._take_turn(member, model.round, origin)
                change = self.control.get_flat() - model.base
                model.moved[index] = change[: model.moved.shape[1]]
                member.method, member.optimizer = self._working, self.updates.state()
                # A stop at a k that blew up, as by TerminateOnNaN, is no reason to end the others.
                trainer.stop_training &= not member.progress.failed
                model.stopping |= bool(trainer.stop_training)
            model.turn = (index + 1) % len(members)
            if model.turn == 0:
                self._end_round(model)
        self.hooks.epochs_end()

    def _end_round(self, model: Polynomial) -> None:
        self._project(model)
        progresses = [member.progress for member in model.members]
        histories = [progress.history for progress in progresses if not progress.failed]
        if model.round >= 0 and histories:
            shared = set.intersection(*map(set, histories))
            logs = {name: float(np.mean([h[name][-1] for h in histories])) for name in shared}
            before = self.updates.learning_rate
            self.hooks.round_end(model.round, logs)
            if (rate := self.updates.learning_rate) != before:
                for member in model.members:
                    self.updates.restore(member.optimizer)
                    self.updates.optimizer.learning_rate = rate
                    member.optimizer = self.updates.state()
        model.round += 1
        stopping = model.stopping or self.trainer.stop_training or self.clock.is_out
        model.trained = bool(stopping or self._all_ended(model))

    def _take_turn(self, member: Member, round_: int, origin: Point) -> None:
        progress = member.progress
        if round_ >= 0:
            self._epoch(progress)
            return
        share = (round_ + STEPPING.ramp + 1) / (STEPPING.ramp + 1)
        trial = self._new_progress(progress.k * share, False, origin)
        trial.size = progress.size
        self._epoch(trial)
        self.method.memory.forget_epochs()

    def _project(self, model: Polynomial) -> None:
        alive = np.array([not member.progress.failed for member in model.members])
        if not alive.any():
            return
        k = np.array(model.k)[alive]
        scaled = k / np.abs(k).max()
        degree = min(self.schedule.degree, len(k))
        basis = np.polynomial.chebyshev.chebvander(scaled, degree - 1) * scaled[:, None]
        model.values[alive] = basis @ np.linalg.lstsq(basis, model.moved[alive])[0]

    def _all_ended(self, model: Polynomial) -> bool:
        if self.settings.epochs is None and model.round >= STEPPING.most_rounds:
            return True
        return model.round >= 0 and all(
            self._has_ended(member.progress) or self._is_still(member.progress)
            for member in model.members
        )

    def _is_still(self, progress: Progress) -> bool:
        """Without noise the loss stops changing, though the polynomial leaves a residual."""
        losses = progress.history.get("loss", [])[-3:]
        steady = len(losses) == 3 and np.ptp(losses) <= 1e-10 * abs(losses[-1])
        return self.settings.epochs is None and bool(steady)

    def _conclude(self, model: Polynomial, k: float) -> Point:
        index = model.k.index(k)
        progress = model.members[index].progress
        self._hold(model, index)
        point = self._estimate(progress)
        if point.is_usable:
            return self._judged(point, progress, settles=False)
        if reason := self._fault_of_functions(progress):
            return Point(k, UNCONVERGED, reason)
        if self.simulator.traits.bounded or self.method.fault(point):
            return Point(k).doubted(Fault.BLEW_UP_TOGETHER)
        if reason := self._fault_of_step(progress, self._anchor(k), self.control.get_flat()):
            return Point(k, UNCONVERGED, reason)
        return verdict.diverged(k, self._anchor(k).k, k)
