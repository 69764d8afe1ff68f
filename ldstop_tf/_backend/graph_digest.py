"""Telling whether two traces of a function compute the same thing."""

import hashlib
from collections.abc import Iterable, Mapping

import numpy as np
import tensorflow as tf

# These name a Python callback or a resource, and differ from one trace to the next.
_LABELS = ("token", "shared_name", "config_proto")


def graph_digest(function: tf.types.experimental.ConcreteFunction) -> str:
    """A hash of its operations, its constants and the present values of all that it captures.

    It is exact, so it depends on the version of TensorFlow and must not be stored in a file.
    """
    graph = function.graph.as_graph_def()
    library = {each.signature.name: each for each in graph.library.function}
    hashed = hashlib.sha256()

    def add(nodes: Iterable[tf.compat.v1.NodeDef], results: Mapping[str, str]) -> None:
        for node in nodes:
            hashed.update(repr([node.name, node.op, *node.input]).encode())
            for name, value in sorted(node.attr.items()):
                called = [value.func] if value.HasField("func") else value.list.func
                for each in called:
                    add(library[each.name].node_def, library[each.name].ret)
                if not (called or name.startswith("_") or name in _LABELS):
                    hashed.update(value.SerializeToString(deterministic=True))
        hashed.update(repr(sorted(results.items())).encode())

    add(graph.node, {})

    tensors = [
        each for each in function.captured_inputs if each.dtype.is_numeric or each.dtype.is_bool
    ]
    with tf.init_scope():
        for captured in (*tensors, *function.variables):
            hashed.update(np.asarray(captured).tobytes())
    return hashed.hexdigest()
