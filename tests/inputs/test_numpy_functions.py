"""Functions written in NumPy, against NumPy itself and against their TensorFlow forms."""

import math

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

import ldstop_tf as ld
from ldstop_tf._backend.arrays import StandIn, calls, ufuncs, unwrapped
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs.lifting import lifted

M = np.arange(12.0).reshape(3, 4) / 7
ALONG_AN_AXIS = (
    "sum prod mean var std max min amax amin any all argmax argmin cumsum cumprod count_nonzero "
    "flip sort"
)
STATES = arrays(float, (5, 3), elements=st.integers(-300, 300).map(lambda n: n / 100))


def assigned(x):
    out = np.zeros_like(x)
    out[:, 0], out[..., 1:] = x[:, 2], 0.1
    out[:, 1] += x[:, 0]
    column = out[:, 2]
    column *= x[:, 1]
    out[out > 1] = -0.3
    out[:, [0, 2]] -= 0.7
    out += 1
    return out + column[:, None]


CALLS = [
    assigned,
    *(
        lambda x, call=call, axis=axis: call(x, axis=axis)
        for call in (*(getattr(np, name) for name in ALONG_AN_AXIS.split()), np.linalg.norm)
        for axis in (1, -1, None)
    ),
    lambda x: (x > 0).sum(1, keepdims=True) / 3 + (x > 0).mean(axis=(0, 1)) + x.std(1, ddof=1)[0],
    lambda x: np.roll(x, 1, axis=1) + np.roll(x, (1, -1), (0, 1)) + np.roll(x, 2),
    lambda x: np.real(np.exp(1j * x)) + np.imag(1j * x) + np.angle(x + 0.5j) + (1j * x).conj().imag,
    lambda x: np.diff(x) + np.diff(x, 2, axis=1),
    lambda x: np.repeat(x, 2, axis=1) + np.tile(x, (1, 2)) + np.tile(x, 2),
    lambda x: np.take_along_axis(x, np.argmax(x, axis=1)[:, None], 1) + np.take(x, [0, -1], axis=1),
    lambda x: np.ones_like(x) + np.full_like(x, 0.1) + np.copy(x) + np.empty_like(x).shape[1],
    lambda x: np.reshape(x, (-1, 1, 3)).squeeze(1) + x.T.T + np.ravel(x).reshape(5, 3),
    lambda x: np.moveaxis(np.expand_dims(x, 1), 1, 2).swapaxes(1, 2).transpose(0, 2, 1),
    lambda x: np.broadcast_to(x[:, None], (5, 2, 3)).flatten(),
    lambda x: np.stack([x[:, 0], np.ones(5), x[:, 1] > 0], axis=-1),
    lambda x: np.concatenate([x, x > 0], axis=1) + np.hstack([x, x]),
    lambda x: np.vstack([x[:, 0], x[:, 1]]).T + np.column_stack([x[:, 0], x[:, 1:2]]),
    lambda x: np.where(x > 0, 0.1, x) + np.where(x, 1, 0) + np.where(x > 1, 0.1, 0.2),
    lambda x: np.select([x > 1, x > 0], [0.1, x], -1) + np.choose((x > 0) * 1, [0.3, 0.7]),
    lambda x: np.clip(x, -0.1, None) + x.clip(0, 1) + np.round(x) + np.round(x, 1),
    lambda x: x @ M + (M.T @ x.T).T + np.dot(x, M) + np.tensordot(x, M, 1),
    lambda x: x @ M[:, 0] + x.dot(M[:, 1]) + np.einsum("bi,ij,bj->b", x, M[:, :3], x),
    lambda x: np.polyval([0.1, -2, 3], x) + np.linalg.norm(x, 1, axis=1, keepdims=True),
    lambda x: x[:, [2, 0]] + x[..., np.array([True, False, True])] + x[:, ::-2] + x[[0, 1], 2],
    lambda x: x[np.arange(len(x)), np.argmin(x, axis=1) - 1] + x[:, np.int64(1)],
    lambda x: x[:, None, :, None][:, [0], :, [0]],
    lambda x: (x > 0) * 0.1 + ((x > 0) + (x > 1)) + (~(x > 0) & (x > -1) | (x == 2)) + x % 0.7,
    lambda x: x.astype(int) // 2 + x.astype(int) / 3 + 2**x + (x.astype(int) ^ 1) + abs(-x),
    lambda x: np.stack([a * b for a, b in zip(x.T, (1, 2, 3), strict=True)]) * x.size * np.ndim(x),
]


def through_tensors(function, *inputs):
    return unwrapped(function(*(StandIn(tf.constant(each)) for each in inputs))).numpy()


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(STATES)
def test_calls_agree_with_numpy(x):
    for place, call in enumerate(CALLS):
        found, expected = through_tensors(call, x), np.asarray(call(x.copy()))
        np.testing.assert_allclose(found, expected, 1e-12, 1e-12, err_msg=str(place), strict=True)


def test_every_covered_call_is_compared(monkeypatch):
    seen, plain = set(), StandIn.__array_function__
    monkeypatch.setattr(
        StandIn, "__array_function__", lambda s, f, *rest: seen.add(f) or plain(s, f, *rest)
    )
    for call in CALLS:
        through_tensors(call, np.ones((5, 3)))
    assert set(calls.COVERED) <= seen


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(STATES, STATES)
def test_ufuncs_agree_with_numpy(x, y):
    for ufunc in ufuncs.COVERED:
        inputs = [x, y.T if ufunc is np.matmul else y][: ufunc.nin]
        if "bitwise" in ufunc.__name__ or ufunc is np.invert:
            inputs = [each.astype(int) for each in inputs]
        with np.errstate(all="ignore"):
            expected = ufunc(*inputs)
        found, defined = through_tensors(ufunc, *inputs), np.isfinite(expected)
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found[defined], expected[defined], 1e-9, 1e-12, err_msg=ufunc)


def test_eager_calls_keep_their_derivatives():
    x = tf.constant([[0.3]], tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = lifted(lambda x: x + np.sin(x))(x)
    assert tape.gradient(y, x).numpy() == pytest.approx(1 + np.cos(0.3))


def ring(ops):
    process = ld.Diffusion(lambda x: 1.5 + ops.sin(x), 1.0, 0.0, period=2 * np.pi)
    return process, ld.Observable(g=lambda x: 1 + ops.cos(x) / 2)


def spins(ops):
    def rates(x):
        return ops.exp(-ops.roll(x, 1, 1) * x)

    total = np.sum if ops is np else tf.reduce_sum
    return ld.SpinFlips(rates, np.zeros(6)), ld.Observable(f=lambda x: total(x, axis=1), g=1.0)


def queue(ops):
    def moves(x):
        return ops.stack([x + 1, x - 1], 1), ops.stack([ops.ones_like(x), x], 1)

    process = ld.LocalJumpProcess(moves, 0).killed(lambda x: ops.sqrt(x) > 2.5)
    return process, ld.Observable(g=lambda x, y: ops.maximum(y - x, 0))


def draws(ops):
    return ld.IID(tfp.distributions.Normal(0, 1)), ld.Observable(f=ops.cos)


def chain(ops):
    process = ld.KernelChain(lambda x: tfp.distributions.Normal(ops.tanh(x) / 2, 1.0), 0.0)
    return process, ld.Observable(f=lambda x: ops.cos(x[:, 0]))


def shaken(ops):
    process = ld.Diffusion(lambda x, t: ops.sin(t) - x, 1.0, 0.0, cycle=2 * np.pi)
    return process, ld.Observable(f=lambda x, t: x * ops.cos(t))


@pytest.mark.parametrize(
    "make",
    [
        ring,
        spins,
        queue,
        draws,
        *(pytest.param(m, marks=pytest.mark.slow) for m in (chain, shaken)),
    ],
)
def test_numpy_gives_the_result_of_tensorflow(make):
    ours, theirs = (ld.LDSTOPTrainer(*make(ops), seed=0).fit(0.3, verbose=0) for ops in (np, tf))
    assert ours.status[0] == "ok"
    np.testing.assert_allclose([ours.scgf, ours.a], [theirs.scgf, theirs.a], rtol=1e-8)


def test_particles():
    def energy(ops):
        start = np.arange(3.0)[:, None]
        model = ld.models.Particles(lambda r: ops.exp(-r), start, external=lambda x: -ops.sinh(x))
        x = tf.constant(start.T)
        return np.append(model.drift(x), model.pair_sum(ops.cos).f(x))

    np.testing.assert_allclose(energy(np), energy(tf), rtol=1e-12)


def test_a_function_of_one_state_and_one_that_needs_the_batch_size(tmp_path):
    process = ld.Diffusion(lambda x: -x * np.ones((len(x), 1)) + 0 * np.sin(x), 1.0, [0.0, 0.0])
    square = ld.Observable(f=ld.per_state(lambda x: np.dot(x, x)))
    ld.LDSTOPTrainer(process, square).fit(0.3, verbose=0).save(tmp_path / "result")
    result = ld.Result.load(tmp_path / "result")
    assert result.scgf[0] == pytest.approx(1 - 0.4**0.5, rel=1e-5)
    np.testing.assert_allclose(
        result.driven(0.3).drift(np.eye(2)), -(0.4**0.5) * np.eye(2), 0, 1e-4
    )
    wet = ld.Observable(f=ld.per_state(lambda x: 1.0 if x else 0.0))
    found = ld.LDSTOPTrainer(ld.MarkovChain(np.full((2, 2), 0.5)), wet).fit(1.0, verbose=0)
    assert found.scgf[0] == pytest.approx(np.log((1 + np.e) / 2))


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda x: np.fft.fft(x), "np.fft.fft is not covered"),
        (special.airy, "airy is not covered"),
        (lambda x: np.array([x[:, 1], -x[:, 0]]).T, "np.stack"),
        (lambda x: np.sin(x[x > 0]), "np.where"),
        (lambda x: np.add.reduce(x), r"np\.add\.reduce"),
        (lambda x: np.sum(x, where=x > 0), "form of np.sum"),
        (lambda x: math.sin(x), "np.sin for math.sin"),
        (lambda x: np.stack([x[1], -x[0]]), "per_state"),
    ],
)
def test_what_is_not_covered_is_named(drift, message):
    with pytest.raises(FunctionError, match=message):
        ld.LDSTOPTrainer(ld.Diffusion(drift, 1.0, [0.0, 0.0]), ld.Observable(g=1.0)).fit(0.1)


def test_an_array_is_no_f_for_a_rule():
    with pytest.raises(InputError, match="not an array"):
        ld.LDSTOPTrainer(ld.SpinFlips(1.0, np.zeros(4)), ld.Observable(f=np.ones(4))).fit(0.1)
