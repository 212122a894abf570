"""Seeded damage to bytes, to text and to JSON."""

import re

TOKENS = [b"", b"-1", b"0", b"2", b"nan", b"inf", b"1e999", b"1/0", b"9" * 17, b"9" * 5000, b"x"]
TOKENS += [b"[", b"]", b"{}", b"null", b'"', b":", b"\n", b"//", b"state", "²".encode(), b"\xff"]
WORDS = [0, 1, 5, 14, 15, 255, 2**16 + 9, 2**31 - 1, 2**31, 2**32 - 1]
JSON_VALUES = [None, True, -1, 0, 1, 7, 10**30, 0.5, "", "states", [], [[]], [0], {}, {"a": 1}]


def mangle_bytes(data, chance):
    start = chance.randrange(len(data))
    stop = start + chance.choice([1, 1, 4, 8, 40])
    word = start // 4 * 4
    return chance.choice(
        [
            data[:start] + bytes([data[start] ^ 1 << chance.randrange(8)]) + data[start + 1 :],
            data[:start] + chance.randbytes(stop - start) + data[stop:],
            data[:word] + chance.choice(WORDS).to_bytes(4, "little") + data[word + 4 :],
            data[:start] + data[stop:],
            data[:stop] + data[start:],
        ]
    )


def mangle_text(data, chance):
    lines = data.splitlines(keepends=True)
    line, other = chance.randrange(len(lines)), chance.choice(lines)
    token = chance.choice(list(re.finditer(rb"[\w.]+|\S", data)))
    return chance.choice(
        [
            mangle_bytes(data, chance),
            b"".join([*lines[:line], *[other] * chance.randrange(3), *lines[line + 1 :]]),
            *[data[: token.start()] + chance.choice(TOKENS) + data[token.end() :]] * 2,
        ]
    )


def mangle_json(value, chance):
    if not isinstance(value, dict | list) or not value or chance.random() < 0.15:
        return chance.choice(JSON_VALUES)
    changed = value.copy()
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    changed[key] = mangle_json(value[key], chance)
    if chance.random() < 0.1:
        del changed[key]
    return changed
