# sources: function*.c tape.c
"""Model functions: tapes, callbacks and Runge-Kutta flows behind one C interface."""

cimport numpy as cnp
from buffers cimport copy_plain_floats, doubles, new_matrix, new_vector
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport (
    PyCapsule_GetContext,
    PyCapsule_GetName,
    PyCapsule_GetPointer,
    PyCapsule_New,
)
from libc.string cimport memcpy
from pysysid.capi cimport (
    PSI_CALLBACK, PSI_DIVERGED, PSI_FUNCTION_MAX_SIZE, PSI_OK, psi_callback, psi_flow, psi_function,
    psi_function_from_callback, psi_status,
)
from psi_function cimport raise_callback_error

import threading

import numpy as np

from pysysid._errors import NumericalError

cnp.import_array()

ctypedef int (*call_t)(const double *, const double *, double *, void *) noexcept nogil


cdef extern from "function/tape.h" nogil:
    ctypedef struct psi_operation:
        const char *name
        int operands
        const char *formula

    ctypedef struct psi_table:
        int length
        const double *values

    ctypedef struct psi_tape:
        size_t n_states, n_inputs, n_values, n_constants, n_hessian, n_tables
        int order, affine
        size_t length[3]
        const double *constants
        const int *instructions
        const int *results
        const int *hessian_index
        const psi_table *tables

    const psi_operation *psi_tape_operation(size_t code)
    double psi_tape_apply(int code, double a, double b, double c)
    psi_status psi_function_from_tape(psi_function *, const psi_tape *)


cdef extern from "function/function_timed.h" nogil:
    ctypedef int psi_interrupted() noexcept

    ctypedef struct psi_timed:
        psi_flow flow
        const double *Q
        int implicit, equal
        psi_interrupted *interrupted

    ctypedef struct psi_long_flow:
        psi_flow flow
        psi_interrupted *interrupted

    psi_status psi_function_from_long_flow(psi_function *, const psi_long_flow *)
    psi_status psi_function_from_timed(psi_function *, const psi_timed *, size_t degree)


cdef extern from "function/function_samples.h" nogil:
    enum: SAMPLES_MOST_SPREAD
    size_t psi_telling_rows(const double *x, size_t steps, size_t n, size_t *rows)


cdef extern from * nogil:
    """
    #include <time.h>
    #ifdef _MSC_VER
    static __declspec(thread) long last_tick;
    #else
    static _Thread_local long last_tick;
    #endif

    /* Whether the clock is in another sixteenth of a second than when this thread last asked. */
    static int has_ticked(void)
    {
        struct timespec now;
        const long before = last_tick;
        timespec_get(&now, TIME_UTC);
        last_tick = (long)(now.tv_sec % 1024) * 16 + now.tv_nsec / 62500000;
        return last_tick != before;
    }
    """
    bint has_ticked()


MAX_SIZE = PSI_FUNCTION_MAX_SIZE
cdef object this_thread = threading.local()

cdef enum:
    BLOCK_ROWS = 256  # between looks for Ctrl-C


def operations():
    """The name, operand count and C formula of each operation, in order of code."""
    cdef const psi_operation *row
    table = []
    while psi_tape_operation(len(table)):
        row = psi_tape_operation(len(table))
        table.append((row.name.decode(), row.operands, row.formula.decode()))
    return table


def apply(int code, double a, double b=0.0, double c=0.0):
    """One operation on numbers, exactly as a tape computes it."""
    return psi_tape_apply(code, a, b, c)


def telling_rows(const double[:, ::1] x):
    """The steps of a run (T, n) that are worth integrating again, in order."""
    cdef size_t n = x.shape[1]
    if x.shape[0] < 2:
        raise ValueError("a run needs two states to have a step")
    cdef cnp.ndarray rows = np.empty(SAMPLES_MOST_SPREAD + 4 * n, np.intp)
    return rows[:psi_telling_rows(&x[0, 0], x.shape[0] - 1, n, <size_t *>cnp.PyArray_DATA(rows))]


cdef int check(psi_status status) except -1:
    if status == PSI_CALLBACK:
        raise_callback_error()
    if status == PSI_DIVERGED:
        raise NumericalError("f cannot be integrated over a sample from this x")
    if status != PSI_OK:
        raise ValueError("the model function is malformed or too large")
    return 0


class Cancelled(Exception):
    """Stands for Ctrl-C on a helper thread, which no signal reaches."""


def cancel_on(event):
    """Once `event` is set, a long step raises `Cancelled` on this thread."""
    this_thread.event = event


cdef int interrupted() except -1 nogil:
    """Runs signal handlers now and then. Their exception stays pending, as a callback's does."""
    if has_ticked():
        with gil:
            PyErr_CheckSignals()
            if hasattr(this_thread, "event") and this_thread.event.is_set():
                raise Cancelled
    return 0


cdef cnp.ndarray copy_of(const double *values, size_t size):
    cdef cnp.ndarray array = new_vector(size)
    if size:
        memcpy(doubles(array), values, size * sizeof(double))
    return array


cdef class Function:
    """Owns a psi_function and all that it points to. It never changes once made."""

    cdef psi_function c

    def capsule(self):
        return PyCapsule_New(&self.c, "psi_function", NULL)

    @property
    def work(self):
        return self.c.work

    cdef cnp.ndarray scratch(self, Py_ssize_t n_states, Py_ssize_t n_inputs):
        if not self.c.evaluate or (n_states, n_inputs) != (self.c.n_states, self.c.n_inputs):
            raise ValueError("x and u do not fit the function")
        return new_vector(self.c.work)

    def values(self, const double[:, ::1] x, const double[:, ::1] u):
        """The value at each row of x and u; NaN where it cannot be integrated."""
        work, out = self.scratch(x.shape[1], u.shape[1]), new_matrix(len(x), self.c.n_values)
        cdef Py_ssize_t k
        if len(u) != len(x):
            raise ValueError("x and u differ in length")
        for k in range(x.shape[0]):
            status = self.c.evaluate(&self.c, &x[k, 0], &u[k, 0], NULL,
                                     doubles(out) + k * self.c.n_values, NULL, NULL, doubles(work))
            if status == PSI_DIVERGED:
                out[k] = np.nan
            elif status:
                check(status)
            PyErr_CheckSignals()
        return out

    def derivatives(self, const double[::1] x, const double[::1] u):
        """The Jacobian, and the Hessian entries if the function has them."""
        work, value = self.scratch(len(x), len(u)), new_vector(self.c.n_values)
        jacobian = new_matrix(self.c.n_values, self.c.n_states)
        hessian = new_vector(self.c.n_hessian) if self.c.order == 2 else None
        check(self.c.evaluate(&self.c, &x[0], &u[0], NULL, doubles(value), doubles(jacobian),
                              doubles(hessian), doubles(work)))
        return jacobian, hessian

    def orbit(self, const double[::1] x0, const double[:, ::1] u):
        """The states (len(u), n) from x0 on, with this function as the step.

        They are NaN from a step that cannot be integrated.
        """
        work, out = self.scratch(len(x0), u.shape[1]), np.empty((len(u), len(x0)))
        cdef double[:, ::1] x = out
        cdef double *scratch = doubles(work)
        cdef Py_ssize_t k = 0, first
        cdef psi_status status = PSI_OK
        if self.c.n_values != self.c.n_states:
            raise ValueError("the function does not map states to states")
        out[:1] = x0
        for first in range(1, len(u), BLOCK_ROWS):
            with nogil:
                for k in range(first, min(first + BLOCK_ROWS, u.shape[0])):
                    status = self.c.evaluate(&self.c, &x[k - 1, 0], &u[k - 1, 0], NULL, &x[k, 0],
                                             NULL, NULL, scratch)
                    if status:
                        break
            if status == PSI_DIVERGED:
                out[k:] = np.nan
                break
            check(status)
            PyErr_CheckSignals()
        return out


cdef class TapeFunction(Function):
    """Runs a `tracing.tape.Tape`, once the core has validated a private copy of it."""

    cdef psi_tape tape
    cdef cnp.ndarray constants, instructions, results, hessian_index, table_heads
    cdef list tables

    def __cinit__(self, tape, bint affine):
        cdef psi_tape *t = &self.tape
        self.constants = np.array(tape.constants, np.float64)
        self.instructions = np.array(tape.instructions, np.intc, order="C")
        self.results = np.array(tape.results, np.intc)
        self.hessian_index = np.array(tape.hessian_index, np.intc, order="C")
        t.n_states, t.n_inputs, t.n_values = tape.n_states, tape.n_inputs, tape.n_values
        t.n_constants, t.n_hessian = self.constants.size, self.hessian_index.size // 3
        t.order, t.affine = len(tape.lengths) - 1, affine
        for order, length in enumerate(tape.lengths[:3]):
            t.length[order] = length
        t.constants = doubles(self.constants)
        t.instructions = <int *>cnp.PyArray_DATA(self.instructions)
        t.results = <int *>cnp.PyArray_DATA(self.results)
        t.hessian_index = <int *>cnp.PyArray_DATA(self.hessian_index)
        self.take_tables(tape.tables)
        results = t.n_values * (1 + (t.n_states if t.order else 0)) + t.n_hessian
        if (self.instructions.size, self.results.size) != (4 * max(tape.lengths), results):
            raise ValueError("the tape's arrays do not have the lengths that it states")
        check(psi_function_from_tape(&self.c, t))

    cdef int take_tables(self, tables) except -1:
        if not tables:
            return 0
        self.tables = [np.array(table, np.float64).ravel() for table in tables]
        self.table_heads = np.empty(len(self.tables) * sizeof(psi_table), np.uint8)
        cdef psi_table *heads = <psi_table *>cnp.PyArray_DATA(self.table_heads)
        for i, table in enumerate(self.tables):
            heads[i].length, heads[i].values = table.size, doubles(table)
        self.tape.n_tables, self.tape.tables = len(self.tables), heads
        return 0


cdef class CallbackFunction(Function):
    """Calls the compiled function in a capsule, or a Python one.

    `convert` turns what a Python function returns into a float64 vector of the right length.
    """

    cdef psi_callback callback
    cdef object target, convert
    cdef bytes angles

    def __cinit__(self, target, convert, sizes, int order, angles):
        cdef psi_callback *c = &self.callback
        self.target, self.convert = target, convert
        c.n_states, c.n_inputs, c.n_values = sizes
        self.angles = bytes([i in angles for i in range(c.n_values)])
        c.angles = self.angles
        if callable(target):
            c.call, c.data = <call_t>call_python, <void *>self
        else:
            c.call = <call_t>PyCapsule_GetPointer(target, PyCapsule_GetName(target))
            c.data = PyCapsule_GetContext(target)
        check(psi_function_from_callback(&self.c, c, order))


cdef int call_python(const double *x, const double *u, double *value,
                     void *data) except -1 with gil:
    """An exception stays pending while the core unwinds, for `raise_callback_error`."""
    owner = <CallbackFunction>data
    result = owner.target(copy_of(x, owner.c.n_states), copy_of(u, owner.c.n_inputs))
    if not copy_plain_floats(result, value, owner.c.n_values):
        if not copy_plain_floats(owner.convert(result), value, owner.c.n_values):
            raise TypeError("convert must return a float64 vector of the function's length")
    return 0


cdef class FlowFunction(Function):
    """Follows dx/dt = rate(x, u) for a time dt."""

    cdef psi_long_flow steps
    cdef Function rate

    def __cinit__(self, Function rate not None, double dt, size_t substeps):
        self.rate = rate
        self.steps.flow = psi_flow(rate=&rate.c, dt=dt, substeps=substeps)
        self.steps.interrupted = <psi_interrupted *>interrupted
        check(psi_function_from_long_flow(&self.c, &self.steps))


cdef class TimedFunction(Function):
    """Follows dx/dt = rate(x, u) over an interval that comes with the inputs, of that `degree`.

    Given a noise density `Q`, it also finds the covariance that builds up. Given `dt`, that is the
    interval, and the inputs are u alone. With `equal`, it fails rather than shorten a step.
    """

    cdef psi_timed timed
    cdef Function rate
    cdef cnp.ndarray Q

    def __cinit__(self, Function rate not None, size_t substeps, size_t degree, Q=None, *,
                  bint implicit=False, bint equal=False, double dt=0):
        self.rate = rate
        if Q is not None:
            self.Q = np.array(Q, np.float64, order="C").reshape(rate.c.n_states, rate.c.n_states)
        self.timed.flow = psi_flow(rate=&rate.c, dt=dt, substeps=substeps)
        self.timed.implicit, self.timed.equal = implicit, equal
        self.timed.interrupted = <psi_interrupted *>interrupted
        self.timed.Q = doubles(self.Q)
        check(psi_function_from_timed(&self.c, &self.timed, degree))
