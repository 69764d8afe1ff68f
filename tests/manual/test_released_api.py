"""Every name and signature of each release's `docs/api.md` still serves.

`python tests/manual/test_released_api.py VERSION`, run on a release, records its API in
`tests/stored/api`. A recorded file never changes.
"""

import functools
import inspect
import json
import re
import sys
from pathlib import Path

import pytest

import ldstop_tf as ld

RECORDS = Path(__file__).parents[1] / "stored" / "api"


@functools.cache
def roots():
    """Instances too, for the attributes that a class does not show."""
    chain = ld.MarkovChain([[0.5, 0.5], [0.2, 0.8]])
    trainer = ld.LDSTOPTrainer(chain, ld.Observable(f=[0, 1]), seed=0)
    result = trainer.fit([0.0, 0.1], verbose=0)
    return {
        "ld": ld,
        "chain": chain,
        "trainer": trainer,
        "result": result,
        "driven": result.driven(0.1),
    }


def find(path):
    root, *names = path.split(".")
    return functools.reduce(getattr, names, roots()[root])


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def breaks(old, new):
    """The parameters through which a call that fitted `old` would go wrong."""
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    kinds, defaults = {p[0]: p[1] for p in new}, {p[0]: p[2] for p in new}
    names, given = [p[0] for p in new], [p[0] for p in old]
    return [
        *(p[0] for place, p in enumerate(positional) if names[place : place + 1] != [p[0]]),
        *(name for name, kind, _ in old if kinds.get(name) not in (kind, "POSITIONAL_OR_KEYWORD")),
        *(
            name
            for name, _, default in old
            if default is not None and defaults.get(name) != default
        ),
        *(
            n
            for n, kind, default in new
            if n not in given and default is None and "VAR" not in kind
        ),
    ]


@pytest.mark.parametrize("record", sorted(RECORDS.glob("*.json")), ids=lambda path: path.stem)
def test_released_names_and_signatures_still_serve(record):
    for path, old in json.loads(record.read_text()).items():
        found = find(path)
        assert old is None or not breaks(old, parameters(found)), path


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, b=3, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_break_is_told_from_an_addition(changed, is_break):
    assert bool(breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(changed))) == is_break


def documented():
    """Paths of the names on the API page, and of the exceptions that it links to."""
    page = (Path(ld.__file__).parents[1] / "docs" / "api.md").read_text()
    words = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", page))))
    words |= {f"{word}_err" for word in words}
    modules = ["ld", *(f"ld.{name}" for name in ld.__all__ if inspect.ismodule(getattr(ld, name)))]
    paths = [
        f"{module}.{name}"
        for module in modules
        for name in getattr(find(module), "__all__", ())
        if name in words
    ]
    paths += [f"ld.errors.{name}" for name in dir(ld.errors) if name.endswith(("Error", "Warning"))]
    owners = [path for path in paths if inspect.isclass(find(path)) and ".controls." not in path]
    members = [
        f"{owner}.{name}"
        for owner in (*owners, *list(roots())[1:])
        for name in dir(find(owner))
        if name in words
    ]
    hooks = [
        f"ld.callbacks.Callback.{name}"
        for name in vars(ld.callbacks.Callback)
        if name.startswith("on_")
    ]
    return sorted({*paths, *members, *hooks, "ld.Process.default_potential"})


if __name__ == "__main__":
    lines = []
    for path in documented():
        found = find(path)
        is_called = callable(found) and path.startswith("ld.") and ".errors." not in path
        lines.append(f"{json.dumps(path)}: {json.dumps(parameters(found) if is_called else None)}")
    with (RECORDS / f"{sys.argv[1]}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
