"""Calls a callback as the trainer does, with made-up points."""

from types import SimpleNamespace

from ldstop_tf.results.result import Result

REPORTED = ("k", "scgf", "scgf_err", "a", "a_err", "rate", "rate_err", "status")


def run_sweep(callback, points, *, restored=(), first_epoch=0, is_chief=True, **settings):
    finished = list(restored)
    trainer = SimpleNamespace(is_chief=is_chief, result=Result(finished))
    callback.set_model(trainer)
    callback.set_params({"k": sorted(point.k for point in [*restored, *points]), **settings})
    callback.on_train_begin({})
    callback.on_sweep_begin({})
    for point in points:
        if point.history:
            callback.on_k_begin(point.k, {})
        for epoch in range(first_epoch, len(point.history.get("loss", ()))):
            logs = {name: float(values[epoch]) for name, values in point.history.items()}
            callback.on_epoch_begin(epoch)
            callback.on_epoch_end(epoch, {"k": point.k, **logs})
        first_epoch = 0
        finished.append(point)
        trainer.result = Result(finished)
        callback.on_k_end(point.k, {name: getattr(point, name) for name in REPORTED})
    callback.on_sweep_end({})
    callback.on_train_end({})
