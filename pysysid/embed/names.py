"""Which names an export may take. A name becomes NAME.h, NAME.c, NAME_t and NAME_init."""

import re

_KEYWORDS = """
    alignas alignof asm auto bool break case char const constexpr continue default do double else
    enum extern false float for goto if inline int long nullptr register restrict return short
    signed sizeof static static_assert struct switch thread_local true typedef typeof typeof_unqual
    union unsigned void volatile while
"""

# With -I. an export's header would stand in for one of these: C's own, and those that common C
# libraries include from them.
_HEADERS = r"""
    assert complex ctype errno fenv inttypes iso646 limits locale math setjmp signal stdalign stdarg
    stdatomic stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn string tgmath threads
    time uchar wchar wctype alloca corecrt endian error features ieeefp malloc mm_malloc newlib
    pthread sched strings unistd \w*intrin
"""

# Each of these, with _t after it, is a type in C or POSIX.
_TYPES = r"""
    u?int(_least|_fast)?(8|16|32|64) u?intmax u?intptr char(8|16|32) blkcnt blksize clock clockid
    cnd dev div fexcept fpos fsblkcnt fsfilcnt fsid gid id imaxdiv ino key ldiv lldiv max_align
    mbstate mode mtx nlink off pid pthread_\w+ ptrdiff quad sem sig_atomic sigset size ssize stack
    suseconds thrd timer tss uid useconds wctrans wint
"""

# Windows takes these for devices, in any case and whatever follows the dot.
_DEVICES = "con prn aux nul com[0-9] lpt[0-9]"


def checked_name(name: str) -> str:
    """`name`, if an export can have it."""
    if not isinstance(name, str):
        raise TypeError(f"name must be a string; got {type(name).__name__}")
    if fault := name_fault(name):
        raise ValueError(f"name {fault}")
    return name


def name_fault(name: str) -> str | None:
    """What is wrong with a name, or None."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        return (
            "must be a C identifier: an ASCII letter, then letters, digits and underscores; "
            f"got {name!r}"
        )
    if _is_among(name, _KEYWORDS):
        return f"must not be a C keyword; got {name!r}"
    if re.match(r"psi(_|$)", name, re.IGNORECASE):
        return f"must not be psi or start with psi_, which the C core uses; got {name!r}"
    if _is_among(name.lower(), _HEADERS):  # some file systems ignore case
        return f"must not be that of a system header; got {name!r}, which hides <{name.lower()}.h>"
    if _is_among(name.lower(), _DEVICES):
        return f"must not be one that Windows reserves; got {name!r}, which is a device there"
    if _is_among(name, _TYPES):
        return f"must not lead to a system type; got {name!r}, and {name}_t is one"
    return None


def _is_among(name: str, patterns: str) -> bool:
    return any(re.fullmatch(pattern, name) for pattern in patterns.split())
