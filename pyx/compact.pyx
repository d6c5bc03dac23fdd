# sources:
"""The compact unit in single precision, which runs here as it does in a float32 export.

A description is a dict with the members of its C struct: see pysysid/embed/compact/plan.py. Sizes
are the caller's to get right. Every call returns a psi_status.
"""

import numpy as np


cdef extern from *:
    """
    /* Python's calls are most of a trial's time, so a short build counts for more than speed. */
    #if defined(__GNUC__) && !defined(__clang__)
    #pragma GCC optimize("O1", "no-peel-loops", "no-tree-vectorize")
    #endif
    #define PSI_FLOAT32
    #include "compact/compact_filter.h"
    #include "compact/compact_regression.h"
    #include "compact/compact_steady.h"
    """
    enum: PSI_COMPACT_MOST

    ctypedef struct psi_table:
        int length
        const float *values

    ctypedef struct tape "psi_compact_tape":
        size_t n_states, n_inputs, n_constants, length, n_values
        const int *instructions
        const int *results
        const psi_table *tables
        float *registers

    ctypedef struct psi_compact_map:
        const tape *evaluate
        const tape *tangent
        const tape *sample
        size_t n_errors

    ctypedef struct psi_compact_noise:
        const float *factor
        const tape *varying

    ctypedef struct psi_compact_sensor:
        size_t p, n_inputs
        psi_compact_map h
        psi_compact_noise R
        int independent
        const unsigned char *angles

    ctypedef struct model "psi_compact_model":
        size_t n, n_sensors, most_outputs, substeps
        const psi_compact_sensor *sensors
        psi_compact_map f, normalize
        psi_compact_noise Q
        const float *joint
        const float *bounds
        const float *density
        const size_t *lags
        float gate, spread, recentred, interval, speed
        int diffuse, keeps_loglik

    ctypedef struct steady "psi_compact_steady":
        size_t n, p, n_inputs
        const tape *h
        const tape *correct
        const tape *predict
        const size_t *lags
        const float *P_pred
        const float *P
        const float *innovation_cov

    ctypedef struct arx_shape:
        size_t na, nc, n_inputs, n_parameters, n_lags

    ctypedef struct regression "psi_compact_regression":
        size_t n, drift_rank
        float forgetting, noise_variance
        const float *drift
        const float *orders
        int diffuse
        arx_shape arx

    int psi_compact_correct(model *, float *, size_t, float *, float *, float *)
    int psi_compact_predict(model *, float *, float *, float, float *)
    int psi_compact_estimate(model *, float *, float *, float *, float *)
    int psi_compact_set(model *, float *, float *, float *)
    int psi_compact_innovation(model *, float *, float *, float *)
    int psi_steady_correct(steady *, float *, float *, float *)
    int psi_steady_predict(steady *, float *, float *)
    int psi_steady_estimate(steady *, float *, float *, float *, float *)
    int psi_steady_set(steady *, float *, float *, float *)
    int psi_steady_innovation(steady *, float *, float *, float *)
    int psi_regression_step(regression *, float *, float, float *)
    int psi_regression_step_arx(regression *, float *, float, float *)
    int psi_regression_estimate(regression *, float *, float *, float *)

MOST = PSI_COMPACT_MOST


cdef void *address(array) except? NULL:
    """Of a contiguous array; NULL for None, or one that is empty."""
    if array is None or not array.size:
        return NULL
    cdef const unsigned char[::1] content = array.reshape(-1).view(np.uint8)
    return <void *>&content[0]


cdef float *floats(array) except? NULL:
    if array is not None and (array.dtype != np.float32 or not array.flags.c_contiguous):
        raise TypeError("expected a contiguous float32 array")
    return <float *>address(array)


cdef class Instance:
    """Holds a state, and keeps alive all that a description points to."""

    cdef list kept
    cdef float *memory
    cdef readonly object state

    def __cinit__(self, description, state):
        self.kept = []
        self.state = np.array(state, np.float32)
        self.memory = floats(self.state)

    cdef void *keep(self, values, dtype) except? NULL:
        self.kept.append(None if values is None else np.array(values, dtype, order="C"))
        return address(self.kept[len(self.kept) - 1])

    cdef float *numbers(self, values) except? NULL:
        return <float *>self.keep(values, np.float32)

    cdef void *room(self, size_t size) except? NULL:
        return self.keep(np.zeros(size // 8 + 1), float)

    cdef tape *function(self, given) except? NULL:
        if given is None:
            return NULL
        cdef tape *made = <tape *>self.room(sizeof(tape))
        cdef psi_table *tables = <psi_table *>self.room(len(given.tables) * sizeof(psi_table))
        for i, values in enumerate(given.tables):
            tables[i].length, tables[i].values = len(values), self.numbers(values)
        made.tables = tables
        made.n_states, made.n_inputs, made.n_values = given.n_states, given.n_inputs, given.n_values
        made.n_constants, made.length = len(given.constants), len(given.instructions)
        made.instructions = <int *>self.keep(given.instructions, np.intc)
        made.results = <int *>self.keep(given.results, np.intc)
        around = (made.n_states + made.n_inputs, made.length)
        made.registers = self.numbers(np.pad(given.constants, around))
        return made


cdef class Filter(Instance):
    """A psi_compact_model, running."""

    cdef model m

    def __init__(self, description, state):
        get, listed = description.get, description["sensors"]
        cdef psi_compact_sensor *sensors = <psi_compact_sensor *>self.room(
            len(listed) * sizeof(psi_compact_sensor))
        for i, given in enumerate(listed):
            sensors[i].p, sensors[i].n_inputs = given["p"], given["n_inputs"]
            sensors[i].h, sensors[i].R = self.map(given["h"]), self.noise(given["R"])
            sensors[i].independent = given["independent"]
            sensors[i].angles = <unsigned char *>self.keep(given["angles"], np.uint8)
        cdef model *m = &self.m
        m.n, m.most_outputs = get("n"), get("most_outputs")
        m.n_sensors, m.sensors = len(listed), sensors
        m.f, m.normalize = self.map(get("f")), self.map(get("normalize", {}))
        m.Q, m.density = self.noise(get("Q")), self.numbers(get("density"))
        m.joint, m.bounds = self.numbers(get("joint")), self.numbers(get("bounds"))
        m.lags = <size_t *>self.keep(get("lags"), np.uintp)
        m.gate, m.spread, m.recentred = get("gate", 0), get("spread", 0), get("recentred", 0)
        m.substeps, m.interval, m.speed = get("substeps", 0), get("interval", 0), get("speed", 0)
        m.diffuse, m.keeps_loglik = get("diffuse", 0), get("keeps_loglik", 0)

    cdef psi_compact_map map(self, given) except *:
        cdef psi_compact_map made
        made.evaluate = self.function(given.get("evaluate"))
        made.tangent = self.function(given.get("tangent"))
        made.sample, made.n_errors = self.function(given.get("sample")), given.get("n_errors", 0)
        return made

    cdef psi_compact_noise noise(self, given) except *:
        cdef psi_compact_noise made
        made.factor = self.numbers(given.get("factor"))
        made.varying = self.function(given.get("varying"))
        return made

    def correct(self, y, u, size_t which=0, R=None):
        return psi_compact_correct(&self.m, self.memory, which, floats(y), floats(u), floats(R))

    def predict(self, u, float dt=0, Q=None):
        return psi_compact_predict(&self.m, self.memory, floats(u), dt, floats(Q))

    def estimate(self, x, P, loglik=None):
        return psi_compact_estimate(&self.m, self.memory, floats(x), floats(P), floats(loglik))

    def set(self, x, P=None):
        return psi_compact_set(&self.m, self.memory, floats(x), floats(P))

    def innovation(self, innovation, cov):
        return psi_compact_innovation(&self.m, self.memory, floats(innovation), floats(cov))


cdef class Steady(Instance):
    """A psi_compact_steady, running."""

    cdef steady m

    def __init__(self, description, state):
        get = description.get
        cdef steady *m = &self.m
        m.n, m.p, m.n_inputs = get("n"), get("p"), get("n_inputs")
        m.h, m.lags = self.function(get("h")), <size_t *>self.keep(get("lags"), np.uintp)
        m.correct, m.predict = self.function(get("correct")), self.function(get("predict"))
        m.P_pred, m.P = self.numbers(get("P_pred")), self.numbers(get("P"))
        m.innovation_cov = self.numbers(get("innovation_cov"))

    def correct(self, y, u):
        return psi_steady_correct(&self.m, self.memory, floats(y), floats(u))

    def predict(self, u):
        return psi_steady_predict(&self.m, self.memory, floats(u))

    def estimate(self, x, P):
        return psi_steady_estimate(&self.m, self.memory, floats(x), floats(P), NULL)

    def set(self, x):
        return psi_steady_set(&self.m, self.memory, floats(x), NULL)

    def innovation(self, innovation, cov):
        return psi_steady_innovation(&self.m, self.memory, floats(innovation), floats(cov))


cdef class Regression(Instance):
    """A psi_compact_regression, running."""

    cdef regression m

    def __init__(self, description, state):
        get = description.get
        cdef regression *m = &self.m
        m.n, m.drift_rank, m.diffuse = get("n"), get("drift_rank", 0), get("diffuse")
        m.forgetting, m.noise_variance = get("forgetting"), get("noise_variance")
        m.drift, m.orders = self.numbers(get("drift")), self.numbers(get("orders"))
        if "arx" in description:
            m.arx = get("arx")

    def step(self, float y, regressor):
        return psi_regression_step(&self.m, self.memory, y, floats(regressor))

    def step_arx(self, float y, u):
        return psi_regression_step_arx(&self.m, self.memory, y, floats(u))

    def estimate(self, theta, std):
        return psi_regression_estimate(&self.m, self.memory, floats(theta), floats(std))
