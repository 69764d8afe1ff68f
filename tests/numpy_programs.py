"""Random NumPy programs, as source code that a failing test can print."""

import re
import warnings

import numpy as np

# `a` and `b` are earlier values. They act on the last axis, so they suit a batch and one state.
EXPRESSIONS = """
a + b; a - b; a * b; a / 3; -a; abs(a); a ** 2; a // 0.1; a % 0.7; a // 2; a % 3; a // b; 2 * a + 1
a > 0; a <= b; a == b; a != 0; a & b; a | b; a ^ b; ~a; np.logical_and(a, b); np.logical_not(a)
np.sin(a); np.tanh(a); np.sqrt(a); np.log(a); np.floor(a); np.ceil(a); np.trunc(a); np.sign(a)
np.rint(a); np.round(a); np.isnan(a); np.isfinite(a); np.heaviside(a, 0.5); np.square(a)
np.maximum(a, b); np.minimum(a, 0); np.clip(a, -1, 1); np.arctan2(a, 2); np.hypot(a, b)
np.exp(1j * a); a + 0.5j; a * 1j; a.real; a.imag; np.conj(a); np.angle(a + 9); np.exp(1j * a) * b
a.astype(int); a.astype(np.int8); a.astype(np.int32); a.astype(bool); a.astype(float)
a.astype(complex); (a > 0).astype(np.uint8); a.copy(); np.zeros_like(a); np.full_like(a, 2.5)
a[..., 0]; a[..., -1]; a[..., :2]; a[..., 1:]; a[..., ::-1]; a[..., ::2]; a[..., None]; a[...]
a[..., [0, 1]]; a[..., [2, 0, 0, -1]]; a[..., np.array([True, False, True, False])]
a[B + (0,)]; a[B + ([0, 2],)]; a[B + (slice(1, 3),)]; a[B + ([0, 1], [1, 0])]; a[B + (None,)]
np.flip(a, -1); np.roll(a, 1, axis=-1); np.roll(a, 1, axis=(len(B), -1)); np.diff(a); np.sort(a)
np.roll(a, (1, -2), axis=(len(B), -1)); a.swapaxes(len(B), -1); np.expand_dims(a, -1)
a.reshape(a.shape[:-1] + (2, 2)); a.reshape(a.shape[:len(B)] + (-1,)); np.repeat(a, 2, -1)
a.sum(-1); a.mean(-1); a.prod(-1); a.var(-1); a.std(-1); a.max(-1); a.min(-1); a.any(-1); a.all(-1)
a.sum(-1, keepdims=True); a.mean(axis=-1, keepdims=True); a.argmax(-1); a.argmin(-1); a.cumsum(-1)
a.cumprod(-1); np.linalg.norm(a, axis=-1); np.linalg.norm(a, 1, -1); np.count_nonzero(a, axis=-1)
np.where(a > 0, a, b); np.where(a, 1, b); np.select([a > 1, a > 0], [b, 2]); np.tile(a, 2)
np.stack([a, b], -1); np.concatenate([a, b], -1); np.take(a, [1, -1], -1); np.polyval([1, 2], a)
np.take(a, [5, -7], -1, mode="clip"); np.choose(a > 0, [b, 3]); np.choose(a, [1, 5], mode="wrap")
np.take_along_axis(a, a.argmax(-1)[..., None] - 1, -1); a @ M; np.dot(a, M[0])
np.einsum("...i,...i->...", a, b)
"""
STATEMENTS = """
a += 1; a -= b; a *= b; a /= 2; a //= 2; a *= 1j; a **= 2; a |= b; a[...] = b; a[..., 0] = 3
a[..., :2] = 1; a[..., 1:] += b[..., :-1]; a[..., [0, 1]] = b[..., [1, 0]]; a[..., [0, 0]] += 1
a[..., -1] = b[..., 0]; a[a > 0] = 2; a[B + ([0, 2],)] = 0; a[B + (1,)] *= 2; a[..., ::-1] = a
np.add(a, 1, out=a)
"""


def compiled(lines: list[str], batched: bool):
    """The function of `x` that returns every value that these lines name."""
    names = ["x", *re.findall(r"^(let_\d+) = ", "\n".join(lines), re.MULTILINE)]
    source = "\n    ".join(["def program(x):", *lines, f"return {', '.join(names)},"])
    scope = {"np": np, "M": np.arange(16).reshape(4, 4) - 7, "B": (slice(None),) * batched}
    exec(source, scope)
    return scope["program"], names


def random_program(random: np.random.Generator, x: np.ndarray, batched: bool) -> list[str]:
    """Eight lines that NumPy accepts, for the batch `x` or for each of its states."""
    lines: list[str] = []
    while len(lines) < 8:
        is_statement = random.random() < 0.1 + len(lines) / 20
        forms = (STATEMENTS if is_statement else EXPRESSIONS).strip().replace("\n", "; ")
        names = compiled(lines, batched)[1]
        chosen = dict(zip("ab", random.choice(names + names[-2:] * 2, 2), strict=True))
        line = _substituted(str(random.choice(forms.split("; "))), chosen)
        line = line if is_statement else f"let_{len(lines)} = {line}"
        if _is_valid(compiled([*lines, line], batched)[0], x, batched):
            lines.append(line)
    return lines


def in_numpy(program, x: np.ndarray, batched: bool) -> list[np.ndarray]:
    if batched:
        return list(program(x.copy()))
    return [np.array(parts) for parts in zip(*(program(row.copy()) for row in x), strict=True)]


def _substituted(form: str, names: dict[str, str]) -> str:
    return re.sub(r"\b[ab]\b", lambda match: names[match[0]], form)


def _is_valid(program, x: np.ndarray, batched: bool) -> bool:
    """It treats the rows alike, and casts no NaN or huge value, which NumPy leaves undefined."""
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", "(?i).*cast")
            whole, part = (in_numpy(program, rows, batched) for rows in (x, x[:5]))
    except Exception:
        return False
    return all(
        one.ndim
        and len(one) == len(x)
        and one.size
        and one.dtype != np.float16
        and not np.any(np.abs(one) > 1e6)
        and np.array_equal(one[:5], other, equal_nan=True)
        for one, other in zip(whole, part, strict=True)
    )
