# sources:
"""Parses rows of bare numbers, and declines any other."""

from cpython.object cimport PyObject
from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.math cimport NAN, isinf
from libc.stdint cimport uint64_t

cdef extern from "<float.h>":
    int LDBL_MANT_DIG
    int FLT_EVAL_METHOD

cdef extern from "Python.h":
    double PyOS_string_to_double(const char *text, char **end, PyObject *overflow) except? -1.0

cdef enum:
    MOST_DIGITS = 19  # that 64 bits hold
    EXACT_POWER = 22  # of ten in a double
    EXACT_LONG_POWER = 27  # and in the extended format of x86
    LONGEST_NUMBER = 63

cdef long double[EXACT_LONG_POWER + 1] LONG_POWERS
cdef double[EXACT_LONG_POWER + 1] POWERS
cdef int power
for power in range(EXACT_LONG_POWER + 1):
    LONG_POWERS[power] = 10 * LONG_POWERS[power - 1] if power else 1
    POWERS[power] = <double>LONG_POWERS[power]


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline bint is_blank(char c) noexcept:
    return c == c' ' or c == c'\t'


cdef inline bint scale(uint64_t digits, int exponent, double *value) noexcept:
    """digits * 10**exponent, if one operation on exact numbers rounds it correctly."""
    cdef int size = -exponent if exponent < 0 else exponent
    cdef long double wide, mirrored
    if digits >> 53 == 0 and size <= EXACT_POWER and FLT_EVAL_METHOD == 0:
        value[0] = digits / POWERS[size] if exponent < 0 else digits * POWERS[size]
        return True
    if LDBL_MANT_DIG != 64 or size > EXACT_LONG_POWER:
        return False
    wide = digits
    wide = wide / LONG_POWERS[size] if exponent < 0 else wide * LONG_POWERS[size]
    value[0] = <double>wide
    # Rounding twice can go wrong only from halfway between two doubles.
    mirrored = wide + (wide - value[0])
    return wide == value[0] or <long double><double>mirrored != mirrored


cdef inline const char *parse_number(const char *start, char mark, double *value) except? NULL:
    """The end of the finite number at `start`, or NULL. NaN, or nothing at all, gives NaN."""
    cdef const char *p = start + (start[0] == c'-' or start[0] == c'+')
    cdef const char *first = p
    cdef const char *point
    cdef uint64_t digits = 0
    cdef Py_ssize_t count, i
    cdef int exponent = 0, written = 0
    cdef bint negative
    cdef char[LONGEST_NUMBER + 1] copy
    while is_digit(p[0]):
        digits = 10 * digits + (p[0] - c'0')
        p += 1
    count = p - first
    if p[0] == mark:
        p += 1
        point = p
        while is_digit(p[0]):
            digits = 10 * digits + (p[0] - c'0')
            p += 1
        count += p - point
        exponent = <int>(point - p)
    if count == 0:
        value[0] = NAN
        if p != start:
            return NULL
        return p + 3 * (p[0] | 32 == c'n' and p[1] | 32 == c'a' and p[2] | 32 == c'n')
    if p[0] | 32 == c'e':
        negative = p[1] == c'-'
        p += 1 + (negative or p[1] == c'+')
        if not is_digit(p[0]):
            return NULL
        while is_digit(p[0]) and written < 1000:
            written = 10 * written + (p[0] - c'0')
            p += 1
        exponent += -written if negative else written
    if p - start > LONGEST_NUMBER:
        return NULL

    while count > MOST_DIGITS and (first[0] == c'0' or first[0] == mark):
        count -= first[0] == c'0'
        first += 1
    if count <= MOST_DIGITS and scale(digits, exponent, value):
        if start[0] == c'-':
            value[0] = -value[0]
        return p
    for i in range(p - start):
        copy[i] = c'.' if start[i] == mark else start[i]
    copy[p - start] = 0
    value[0] = PyOS_string_to_double(copy, NULL, NULL)
    if isinf(value[0]):
        return NULL
    return p


cdef inline const char *skip_blanks(const char *p, char delimiter) noexcept:
    while p[0] == c' ' or (p[0] == c'\t' and delimiter != c'\t'):
        p += 1
    return p


cdef inline const char *skip_text(const char *p, char delimiter) noexcept:
    """Stops at a delimiter, a quote, and whatever is not printable ASCII."""
    while c' ' <= p[0] <= c'~' and p[0] != delimiter and p[0] != c'"':
        p += 1
    return p


def parse(str text not None, char delimiter, char mark, const Py_ssize_t[::1] targets,
          double[:, ::1] values, list texts):
    """Whether `text` has a line for each row of `values`, with a plain cell for each target.

    A target counts the columns of `values`, and on through the lists in `texts`; -1 is neither.
    A space as the delimiter is any run of blanks.
    """
    cdef Py_ssize_t row, cell, size, target, numeric = values.shape[1]
    cdef const char *p
    cdef const char *start
    cdef const char *end
    if max(targets) >= numeric + len(texts) or delimiter == 0 or mark == 0:
        raise ValueError("each target must have a place, and the marks must not be null")
    if not text.isascii():
        return False
    # The null that ends the text stops every scan.
    p = PyUnicode_AsUTF8AndSize(text, &size)
    end = p + size
    for row in range(values.shape[0]):
        if row:
            if p[0] != c'\n':
                return False
            p += 1
        start = skip_blanks(p, c' ')
        if start[0] in b"#%/\n\0":
            return False
        for cell in range(targets.shape[0]):
            if cell and delimiter == c' ':
                if not is_blank((p - 1)[0]) or p[0] in b"\n\0":
                    return False
            elif cell:
                if p[0] != delimiter:
                    return False
                p += 1
            start = skip_blanks(p, delimiter)
            target = targets[cell]
            if 0 <= target < numeric:
                p = parse_number(start, mark, &values[row, target])
                if p == NULL:
                    return False
            else:
                p = skip_text(start, delimiter)
            if target >= numeric:
                if p == start:
                    return False
                (<list>texts[target - numeric]).append(start[:p - start].decode("ascii"))
            p = skip_blanks(p, delimiter)
    return p == end
