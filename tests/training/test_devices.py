"""What can be checked about a GPU without one, from the traced rollouts."""

import contextlib
import functools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow.python.framework import kernels as registry

import ldstop_tf as ld
from ldstop_tf._backend import devices
from ldstop_tf._backend.runtime import Kernel, Runtime
from ldstop_tf.core.point import Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.sampling.finite.runs import Runner
from ldstop_tf.sampling.walkers import Walkers

tfd = tfp.distributions
FIRST = ld.Observable(f=lambda x: np.tanh(x[:, 0]))
LOOPS = {"While", "StatelessWhile"}
PYTHON = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
compiled_sine = tf.function(tf.sin, jit_compile=True)
pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")


def with_own(process, name, *arguments):
    return process, getattr(process, name)(*arguments)


def well(**options):
    return ld.Diffusion(lambda x: -x - np.tanh(x), 1.0, [0.1, 0.2], **options)


def plane():
    return ld.LatticeProcess({"10>01": 1.0, "01>10": 1.0}, np.eye(3))


def resets(x):
    return 0 * x[:, None], np.ones_like(x[:, :1])


PROBLEMS = {
    "iid": lambda: (ld.IID(tfd.Gumbel(2.0, 1.0)), None),
    "chain": lambda: (ld.MarkovChain([[0.7, 0.3], [0.4, 0.6]]), ld.Observable(f=[0, 1])),
    "jumps": lambda: (ld.JumpProcess(1 - np.eye(3)), ld.Observable(g=1.0)),
    "kernel": lambda: (ld.KernelChain(lambda x: tfd.Normal(np.sin(x), 1.0), [0.0]), FIRST),
    "diffusion": lambda: (well(), FIRST),
    "walls and resets": lambda: (well(bounds=(-1, 1), jumps=resets), FIRST),
    "killed": lambda: (well().killed(lambda x: x[:, 0] > 2), FIRST),
    "counts": lambda: with_own(
        ld.models.ReactionNetwork([[0], [1]], [[1], [0]], [3.0, 1.0], [3]), "count"
    ),
    "spins": lambda: with_own(ld.models.East(8, 0.3), "activity"),
    "plane": lambda: with_own(plane(), "activity"),
    "discs": lambda: with_own(ld.models.ActiveBrownian(4), "active_work"),
    "cell lists": lambda: with_own(
        ld.models.Particles(
            lambda r: (1 - r) ** 2, 2.0 * np.argwhere(np.ones((10, 10))), 20, cutoff=1.0, dt=1e-3
        ),
        "current",
    ),
}


class TracedError(Exception):
    pass


@pytest.fixture
def graphs(monkeypatch):
    """Of the kernels that some calls would run on a GPU. Nothing is compiled."""

    def trace_only(kernel, calls):
        found.append(kernel._trace(True, calls[0]).graph.as_graph_def())
        raise TracedError

    def of(*calls):
        monkeypatch.setattr(Kernel, "_run", trace_only)
        monkeypatch.setattr(devices, "has_gpu", lambda: True)
        for call in calls:
            with pytest.raises(TracedError):
                call()
        return found

    found = []
    return of


def nodes_of(graph):
    """Each node, whether XLA compiles it, and the functions that it calls."""
    library = {function.signature.name: function for function in graph.library.function}

    def walk(nodes, is_compiled):
        for node in nodes:
            called = {name: library[a.func.name] for name, a in node.attr.items() if a.func.name}
            yield node, is_compiled, called
            for function in called.values():
                yield from walk(
                    function.node_def, is_compiled or function.attr["_XlaMustCompile"].b
                )

    return list(walk(graph.node, False))


@functools.cache
def kernels_of(operation):
    compiled_sine(1.0)  # XLA registers its kernels when it is first used
    return registry.get_registered_kernels_for_op(operation).kernel


def runs_on(node, kinds):
    def allows(constraint):
        kind = node.attr[constraint.name].type if constraint.name in node.attr else 0
        return not kind or kind in constraint.allowed_values.list.type

    return any(
        k.device_type in kinds and all(map(allows, k.constraint)) for k in kernels_of(node.op)
    )


def is_counted(condition):
    """Whether a loop's condition only compares a counter with a constant."""
    operations = sorted(node.op for node in condition.node_def if node.op != "Identity")
    return operations == ["Const", "Less"]


def check(graph):
    if not runs_on(tf.compat.v1.NodeDef(op="MatMul"), {"GPU"}):
        pytest.skip("this build of TensorFlow lists no GPU kernels")
    nodes = nodes_of(graph)
    assert any(is_compiled for _, is_compiled, _ in nodes)
    assert not PYTHON & {node.op for node, *_ in nodes}
    assert not {
        node.op
        for node, is_compiled, _ in nodes
        if not runs_on(node, {"XLA_GPU_JIT"} if is_compiled else {"GPU", "DEFAULT"})
    }
    for node, is_compiled, called in nodes:
        if is_compiled and node.op in LOOPS and not is_counted(called["cond"]):
            # It only repeats blocks, whose own length is fixed.
            assert {inner.op for inner in called["body"].node_def} <= LOOPS | {
                "Const",
                "Identity",
                "AddV2",
            }


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_rollouts_of_each_kind_could_stay_on_a_gpu(name, graphs):
    simulator = ld.LDSTOPTrainer(*PROBLEMS[name](), seed=0)._simulator
    walkers, weights = Walkers(simulator, Runtime(None, True), 0), simulator.control.get_flat()
    runner = Runner(simulator, Runtime(None, True), 0)
    walkers.populate(16)
    runner.walkers.populate(16)
    for graph in graphs(
        lambda: walkers.sample(weights, 0.1),
        lambda: runner.walkers.run_for(1.0, 1, runner._flat(weights, 1.0), 0.1),
    ):
        check(graph)


@pytest.mark.parametrize(
    ("gradient", "name"),
    [
        ("pathwise", "diffusion"),
        ("adjoint", "diffusion"),
        ("score", "jumps"),
        ("actor_critic", "chain"),
    ],
)
def test_the_papers_gradients_could_stay_on_a_gpu(gradient, name, graphs):
    trainer = ld.LDSTOPTrainer(*PROBLEMS[name](), seed=0)
    trainer.compile(gradient)
    horizon = 601 * trainer._simulator.traits.step_time  # several chunks, the last one short
    job = trainer._parts.job(Settings(trajectories=16, horizon=horizon), 0, False)
    method = trainer._gradient.bind(job)
    method.begin(0.1, Point(0.0, walkers=job.mean.states))
    check(*graphs(lambda: method.compute(0.1)))


def test_a_simulator_in_python_would_be_found(graphs):
    process = ld.BlackBox(lambda x, random: x / 2 + random.normal(size=x.shape), [0.0])
    simulator = ld.LDSTOPTrainer(process, FIRST, seed=0)._simulator
    walkers = Walkers(simulator, Runtime(None, True), 0)
    walkers.populate(16)
    (graph,) = graphs(lambda: walkers.sample(simulator.control.get_flat(), 0.1))
    assert {node.op for node, *_ in nodes_of(graph) if not runs_on(node, {"XLA_GPU_JIT"})} & PYTHON


@pytest.mark.parametrize("name", ["jumps", "plane", "discs"])
def test_blocks_of_a_fixed_length_change_no_result(name, monkeypatch):
    simulator, found = ld.LDSTOPTrainer(*PROBLEMS[name](), seed=0)._simulator, []
    for has_gpu in (False, True):
        walkers = Walkers(simulator, Runtime(None, False), 0)
        walkers.runtime.uses_threads = False
        monkeypatch.setattr(devices, "has_gpu", lambda has_gpu=has_gpu: has_gpu)
        walkers.populate(16)
        run = walkers.run_for(
            21 * simulator.traits.step_time, 50, simulator.control.get_flat(), 0.1
        )
        found.append([*run, walkers.states])
    for plain, blocked in zip(*found, strict=True):
        np.testing.assert_allclose(blocked, plain, rtol=1e-12, equal_nan=False)


def test_tf32_is_off_only_while_single_precision_runs():
    class Watch(ld.callbacks.Callback):
        def on_sweep_begin(self, logs=None):
            seen.append(is_on())
            raise TracedError

    seen, is_on = [], tf.config.experimental.tensor_float_32_execution_enabled
    for dtype in ("float32", "float64"):
        with contextlib.suppress(TracedError):
            ld.LDSTOPTrainer(well(), FIRST, dtype=dtype).fit(0.1, callbacks=[Watch()])
        seen.append(is_on())
    assert seen == [False, True, True, True]


def test_positions_never_enter_a_product_in_single_precision():
    pairs = ld.controls.particles.Pairs(4, np.array([5.0, 5.0]))
    graph = tf.function(pairs.separations).get_concrete_function([tf.ones([2, 4])] * 2).graph
    assert {op.get_attr("T") for op in graph.get_operations() if op.type == "MatMul"} == {
        tf.float64
    }


@pytest.mark.parametrize(
    "name",
    [
        "chain",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("diffusion", "plane", "iid")),
    ],
)
def test_a_second_call_compiles_nothing(name, monkeypatch):
    trainer, traces, trace = ld.LDSTOPTrainer(*PROBLEMS[name](), seed=0), [], Kernel._trace
    trainer.compile(sampled=True, jit_compile=False)
    monkeypatch.setattr(Kernel, "_trace", lambda *given: traces.append(1) or trace(*given))
    for _ in range(2):
        before, result = len(traces), trainer.fit(0.1, rtol=0.03, verbose=0)
        trainer.refine(result, horizon=2, verbose=0)
        trainer.log_probability(3, above=result.a[0], atol=0.1, verbose=0)
    assert len(traces) == before > 0


@pytest.mark.parametrize("name", ["chain", "diffusion", "counts", "spins"])
def test_sums_compile_nothing(name, monkeypatch):
    monkeypatch.setattr(Kernel, "_trace", None)
    assert ld.LDSTOPTrainer(*PROBLEMS[name]()).fit(0.1, verbose=0).status[0] == "ok"
