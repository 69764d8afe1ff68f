"""The concurrent scheme: one model whose weights are a polynomial in k."""

from typing import Any

import numpy as np

from ldstop_tf.core.point import UNCONVERGED, Point
from ldstop_tf.training import verdict
from ldstop_tf.training.sequential import SequentialSweep
from ldstop_tf.training.sweep import is_usable

_RAMP = 6  # unreported rounds in which every k grows to its value
_MOST_ROUNDS = 400
_TOLERATED_GAP = 1e-2
_BLEW_UP = "Training blew up at this k. Use the sequential sweep, which takes smaller steps."


class ConcurrentSweep(SequentialSweep):
    """A round takes one training step at each k, and projects the changes on the polynomial."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.least_gap = max(self.least_gap, _TOLERATED_GAP)
        self.model: dict[str, Any] | None = None

    def state(self) -> dict[str, Any]:
        return {**super().state(), "model": self.model}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.model = state.get("model")

    def run(self) -> None:
        while self.origin is None and not self.trainer.stop_sweep:
            self.approach["target"] = 0.0
            self._take_step(0.0)
        if self.origin is None:
            return
        if 0.0 in self.schedule.k and 0.0 not in self.finished:
            self._report(self.origin)
        wanted = [k for k in self.schedule.k if k != 0 and not self.simulator.diverges(k)]
        if any(k not in self.finished for k in wanted):
            if self.model is None or self.model["k"] != wanted:
                self.model, self._counters = self._new_model(wanted, self.origin), []
            self._train_together(self.model, self.origin)
        while (
            not self.trainer.stop_sweep and (k := self.schedule.next_k(self.finished)) is not None
        ):
            self._report(self._edge_before(k) or self._conclude(k))

    def _new_model(self, wanted: list[float], origin: Point) -> dict[str, Any]:
        self.updates.reset()
        start = origin.replace(tangent=np.zeros(0))
        members = []
        for k in wanted:
            self.method.begin(k, start, 0)
            members.append({**self._member_state(), "progress": self._new_progress(k, True, start)})
        size = self.method.control.parameters
        # The polynomial is held by its values at the k, as changes from the weights at 0.
        model = {
            "k": wanted,
            "members": members,
            "round": -_RAMP,
            "turn": 0,
            "stopping": False,
            "trained": False,
            "base": origin.weights.copy(),
            "values": np.zeros((len(wanted), size)),
            "moved": np.zeros((len(wanted), size)),
        }
        if self.donors:
            self._borrow(model)
        return model

    def _borrow(self, model: dict[str, Any]) -> None:
        """Start from the donors' weights, and in their units, with no need of a ramp."""
        size = model["values"].shape[1]
        model["base"][size:] = self.donors[0].weights[size:]
        for index, k in enumerate(model["k"]):
            donor = self.donors[int(np.argmin([abs(point.k - k) for point in self.donors]))]
            model["moved"][index] = (donor.weights - model["base"])[:size]
        self._project(model)
        model["round"] = 0

    def _member_state(self) -> dict[str, Any]:
        # An optimiser each, or one k's momentum would push the next.
        return {"method": self.method.state(), "optimizer": self.updates.state()}

    def _hold(self, model: dict[str, Any], index: int) -> None:
        weights, member = model["base"].copy(), model["members"][index]
        weights[: model["values"].shape[1]] += model["values"][index]
        self.method.control.set_flat(weights)
        self.method.restore(member["method"])
        self.updates.restore(member["optimizer"])

    def _train_together(self, model: dict[str, Any], origin: Point) -> None:
        trainer, members = self.trainer, model["members"]
        for k in model["k"]:
            if k not in self.finished:
                self.hooks.k_begin(k)
        trainer.stop_training = False
        self.hooks.rounds_begin()
        self.hooks.restore(self._counters)
        while not (trainer.stop_sweep or model["trained"]):
            index = model["turn"]
            member = members[index]
            if not member["progress"]["failed"]:
                self._hold(model, index)
                self._take_turn(member, model["round"], origin)
                change = self.method.control.get_flat() - model["base"]
                model["moved"][index] = change[: model["moved"].shape[1]]
                member |= self._member_state()
                # A stop at a k that blew up, as by TerminateOnNaN, is no reason to end the others.
                trainer.stop_training &= not member["progress"]["failed"]
                model["stopping"] |= bool(trainer.stop_training)
            model["turn"] = (index + 1) % len(members)
            if model["turn"] == 0:
                self._end_round(model)
        self.hooks.epochs_end()

    def _end_round(self, model: dict[str, Any]) -> None:
        self._project(model)
        progresses = [member["progress"] for member in model["members"]]
        histories = [progress["history"] for progress in progresses if not progress["failed"]]
        if model["round"] >= 0 and histories:
            shared = set.intersection(*map(set, histories))
            logs = {name: float(np.mean([h[name][-1] for h in histories])) for name in shared}
            before = self.updates.learning_rate
            self.hooks.round_end(model["round"], logs)
            if (rate := self.updates.learning_rate) != before:
                for member in model["members"]:
                    self.updates.restore(member["optimizer"])
                    self.updates.optimizer.learning_rate = rate
                    member["optimizer"] = self.updates.state()
        model["round"] += 1
        stopping = model["stopping"] or self.trainer.stop_training
        model["trained"] = bool(stopping or self._all_ended(model))

    def _take_turn(self, member: dict[str, Any], round_: int, origin: Point) -> None:
        progress = member["progress"]
        if round_ >= 0:
            self._epoch(progress)
            return
        share = (round_ + _RAMP + 1) / (_RAMP + 1)
        trial = self._new_progress(progress["k"] * share, False, origin)
        self._epoch({**trial, "size": progress["size"]})
        for name in ("losses", "sums", "rates", "variances"):  # they belong to another k
            if name in self.method.memory:
                self.method.memory[name] = []

    def _project(self, model: dict[str, Any]) -> None:
        alive = np.array([not member["progress"]["failed"] for member in model["members"]])
        if not alive.any():
            return
        k = np.array(model["k"])[alive]
        scaled = k / np.abs(k).max()
        degree = min(self.schedule.degree, len(k))  # type: ignore[attr-defined]
        basis = np.polynomial.chebyshev.chebvander(scaled, degree - 1) * scaled[:, None]
        model["values"][alive] = basis @ np.linalg.lstsq(basis, model["moved"][alive])[0]

    def _all_ended(self, model: dict[str, Any]) -> bool:
        if self.settings.epochs is None and model["round"] >= _MOST_ROUNDS:
            return True
        return model["round"] >= 0 and all(
            self._has_ended(member["progress"]) or self._is_still(member["progress"])
            for member in model["members"]
        )

    def _is_still(self, progress: dict[str, Any]) -> bool:
        """Without noise the loss stops changing, though the polynomial leaves a residual."""
        losses = progress["history"].get("loss", [])[-3:]
        steady = len(losses) == 3 and np.ptp(losses) <= 1e-10 * abs(losses[-1])
        return self.settings.epochs is None and bool(steady)

    def _conclude(self, k: float) -> Point:
        model: Any = self.model
        index = model["k"].index(k)
        progress = model["members"][index]["progress"]
        self._hold(model, index)
        point = Point(k) if progress["failed"] else self.method.estimate(k, True)
        bounded = self.simulator.bounded
        if is_usable(point):
            return self._judged(point, progress, settles=False)
        if bounded or self.method.own_fault():
            return Point(k, UNCONVERGED, _BLEW_UP)
        return verdict.diverged(k, self._anchor(k).k, k)
