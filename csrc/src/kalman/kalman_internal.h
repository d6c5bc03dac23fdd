/* Inside the Kalman filter: its memory, and the calls that its files and bindings share.
 *
 * A correction has two stages. The gain stage needs no data, and runs on P (kalman_sweep.h)
 * or on its factors (kalman_factored.h). Either way it gives the gains of the measured entries
 * taken one after another, so one mean stage serves both, and runs alone in the steady state.
 */
#ifndef PSI_KALMAN_INTERNAL_H
#define PSI_KALMAN_INTERNAL_H

#include "../common/covariance.h"
#include "pysysid/kalman.h"

/* A single-file build for one model defines PSI_KALMAN_N, PSI_KALMAN_M and PSI_KALMAN_P, and sets
 * PSI_KALMAN_TIMED to 1 if it is continuous. It takes single steps: no records, no smoother. */
#ifdef PSI_KALMAN_N
#define KALMAN_INPUTS(f) ((size_t)PSI_KALMAN_M)
#else
#define KALMAN_INPUTS(f) ((f)->m)
#endif
/* It may also set PSI_KALMAN_PLAIN to 1, promising no gate and no correlation between w and v. */
#ifndef PSI_KALMAN_PLAIN
#define PSI_KALMAN_PLAIN 0
#endif
#define KALMAN_GATED(f) (!PSI_KALMAN_PLAIN && (f)->gate > 0.0)

/* The model's matrices, as given. */
enum {
    KALMAN_A, KALMAN_B, KALMAN_C, KALMAN_D, KALMAN_Q, KALMAN_R, KALMAN_S, KALMAN_INPUT_COV,
    KALMAN_MATRICES
};
enum { KALMAN_CORRECT = 1, KALMAN_PREDICT = 2, KALMAN_STEP = 3 };
enum { KALMAN_MISSING = 0, KALMAN_USED = 1, KALMAN_REJECTED = 2 };
enum { KALMAN_STALE_SENSOR = 1, KALMAN_STALE_DYNAMICS = 2, KALMAN_STALE_ESTIMATE = 4 };

#define KALMAN_STATIONARY (32 * PSI_EPSILON) /* a covariance that changes by less has settled */

/* Covariance slots 0 and 1 take turns as the prior, so a failed step overwrites nothing. */
#define KALMAN_POSTERIOR 2

/* Offsets in doubles. Rows over states are padded to w doubles and rows over outputs to wp;
 * the padding is zero. A name that ends in t is a transpose. */
typedef struct {
    size_t w, wp;
    size_t x, x_post, x_next;
    size_t P, U, d, N, slot; /* of slot 0; each next slot lies `slot` further on */
    size_t A, At, Q, noise, noise_weights, motion; /* of the plain motion, and likewise */
    size_t floor, sharp, low, high;                /* bounds on variances: see kalman_guard.h */
    size_t work, work2, weights, row;
    size_t C, Ct, R, St, Jt, y0, white_C, white_L, white_R, white_usage;
    size_t offset, expected, F, G, E;
    size_t K, L, variance, precision;                   /* what the gain stage gives */
    size_t usage, reading, innovation, sequential;      /* of the measurement in hand */
    size_t last_usage, last_reading;                    /* of the last accepted one */
    size_t Bt, Dt, u0, du, series, given[KALMAN_MATRICES];
    size_t total;
} kalman_layout;

/* A slot holds P. If `factored`, also P = sum of d[j] U[j]' U[j], where U[j][j] = 1 and row j
 * is zero past j; and the state is unknown along the first `diffuse` rows of N. If
 * `anchored`, the last two rows of N hold the mean, as kalman_anchor.h describes. */
typedef struct {
    int factored, anchored;
    size_t diffuse;
    size_t idle; /* whole measurements in a row that reached no diffuse direction */
} kalman_shape;

PSI_FORCE_INLINE kalman_shape kalman_plain_shape(void)
{
    const kalman_shape plain = {0, 0, 0, 0};
    return plain;
}

struct psi_kalman {
    size_t n, m, p;
    psi_simd simd, path; /* as resolved, and that of the kernels for this size */
    psi_kalman_form form;
    double gate;
    psi_dgemm *dgemm; /* optional, for large products */
    size_t degree;    /* in continuous time, u may be a polynomial's coefficients: see motion.h */

    /* The lasting state, with x, x_post, the slots, floor, last_usage and last_reading. */
    size_t step;
    double interval;              /* negative in discrete time */
    double deviance, determinant; /* -2 loglik = deviance + log(determinant) */
    kalman_shape shape[3];
    int prior;
    int corrected; /* the estimate is the posterior */
    int pending;   /* last_usage and last_reading belong to this step */

    /* Derived from the above and the model, so never saved. */
    unsigned stale;
    int correlated, exact_sensor;
    int whitened, decorrelated; /* those arrays hold for white_usage */
    size_t white_count, noise_rank[2];
    double cost;     /* what the gain stage adds to the deviance */
    int exact;       /* some entry was predicted with no uncertainty at all */
    int whole_gain;  /* the gains are those of this prior and a whole measurement */
    int steady;      /* and they lead back to the same prior */
    size_t factored_rows; /* that were recorded with a factored prior */
    kalman_layout at;
};

static inline size_t kalman_given_size(size_t n, size_t m, size_t p, int which)
{
    const size_t rows[KALMAN_MATRICES] = {n, n, p, p, n, p, n, m};
    const size_t columns[KALMAN_MATRICES] = {n, m, n, m, n, p, p, m};
    return rows[which] * columns[which];
}

/* Arrays that depend on n alone come first and those that depend on m last, so that in a
 * kernel of fixed size the offsets that matter fold to constants. */
PSI_FORCE_INLINE kalman_layout kalman_lay_out(size_t n, size_t m, size_t p, size_t lanes)
{
    const size_t w = PSI_ROUND_UP(n, lanes), wp = PSI_ROUND_UP(p, lanes);
    size_t used = PSI_ROUND_UP(PSI_DOUBLES(sizeof(psi_kalman)), PSI_LINE);
    kalman_layout at;
    at.w = w, at.wp = wp;
    at.x = psi_claim(&used, w), at.x_post = psi_claim(&used, w), at.x_next = psi_claim(&used, w);
    at.P = psi_claim(&used, w * w), at.U = psi_claim(&used, n * w);
    at.d = psi_claim(&used, w), at.N = psi_claim(&used, n * w);
    at.slot = used - at.P, psi_claim(&used, 2 * at.slot);
    at.A = psi_claim(&used, n * w), at.At = psi_claim(&used, n * w);
    at.Q = psi_claim(&used, w * w), at.noise = psi_claim(&used, n * w);
    at.noise_weights = psi_claim(&used, w);
    at.motion = used - at.A, psi_claim(&used, at.motion);
    at.floor = psi_claim(&used, w), at.sharp = psi_claim(&used, w);
    at.low = psi_claim(&used, w), at.high = psi_claim(&used, w);
    at.work = psi_claim(&used, 2 * n * w), at.work2 = psi_claim(&used, n * w);
    at.weights = psi_claim(&used, 2 * w), at.row = psi_claim(&used, w);

    at.C = psi_claim(&used, p * w), at.Ct = psi_claim(&used, n * wp);
    at.R = psi_claim(&used, p * wp), at.St = psi_claim(&used, p * w);
    at.Jt = psi_claim(&used, p * w), at.y0 = psi_claim(&used, wp);
    at.white_C = psi_claim(&used, p * w), at.white_L = psi_claim(&used, p * wp);
    at.white_R = psi_claim(&used, wp), at.white_usage = psi_claim(&used, wp);
    at.offset = psi_claim(&used, wp), at.expected = psi_claim(&used, wp);
    at.F = psi_claim(&used, p * wp), at.G = psi_claim(&used, p * w);
    at.E = psi_claim(&used, p * wp), at.K = psi_claim(&used, p * w);
    at.L = psi_claim(&used, p * wp), at.variance = psi_claim(&used, wp);
    at.precision = psi_claim(&used, wp), at.usage = psi_claim(&used, wp);
    at.reading = psi_claim(&used, wp), at.innovation = psi_claim(&used, wp);
    at.sequential = psi_claim(&used, wp);
    at.last_usage = psi_claim(&used, wp), at.last_reading = psi_claim(&used, wp);

    /* `series` is scratch for discretizing, for checking covariances, and for 2 n x wp. */
    const size_t stack = 3 * (2 * n + m) * w, side = m > n + p ? m : n + wp;
    at.Bt = psi_claim(&used, m * w), at.Dt = psi_claim(&used, m * wp);
    at.series = psi_claim(&used, stack > side * (side + 1) ? stack : side * (side + 1));
    at.u0 = psi_claim(&used, m), at.du = psi_claim(&used, m);
    for (int i = 0; i < KALMAN_MATRICES; i++)
        at.given[i] = psi_claim(&used, kalman_given_size(n, m, p, i));
    at.total = used;
    return at;
}

#define KALMAN_AT(f, name) PSI_AT(f, at.name)
#define KALMAN_SLOT(f, name, which) (KALMAN_AT(f, name) + (size_t)(which) * (f)->at.slot)
#define KALMAN_ANCHOR_ROWS 2
#define KALMAN_ANCHOR(f, which) (KALMAN_SLOT(f, N, which) + ((f)->n - 2) * (f)->at.w)
#define KALMAN_SHIFT(f, which) (KALMAN_SLOT(f, N, which) + ((f)->n - 1) * (f)->at.w)
/* Motion 0 is the model's A and Q; motion 1 is the same decorrelated from v. */
#define KALMAN_MOTION(f, name, which) (KALMAN_AT(f, name) + (size_t)(which) * (f)->at.motion)

static inline void kalman_touch(psi_kalman *f, unsigned what)
{
    f->stale |= what;
    f->steady = f->whole_gain = 0;
}

/* A logarithm costs more than a small step, so variances are multiplied into *determinant. When
 * that would leave its range it goes into `sum`, and starts again. Returns the sum. */
PSI_FORCE_INLINE double kalman_fold(double sum, double *determinant, double variance)
{
    const double product = *determinant * variance;
    if (!PSI_RARELY(!(product < PSI_MOST_PRODUCT && product > 1.0 / PSI_MOST_PRODUCT)))
        *determinant = product;
    else if (variance != 0.0)
        sum += log(*determinant) + log(variance), *determinant = 1.0;
    return sum;
}

static inline double kalman_loglik(double deviance, double determinant)
{
    return 0.0 - 0.5 * (deviance + log(determinant));
}

/* Rows to run through, and where to write; an output that is NULL is not wanted. */
typedef struct {
    size_t count;
    int halves;
    const double *y, *u;
    const double *intervals; /* one a row, for a continuous model */
    const struct psi_stamps *table; /* optional: their motions, if A, B and Q are constant */
    const double *varying[KALMAN_MATRICES]; /* checked matrices by step; NULL where constant */
    size_t n_varying;                       /* the steps that they cover; 0 for none */
    double *x;
    int records; /* whether any of the following is wanted */
    double *P, *x_pred, *P_pred, *y_pred, *innovation, *innovation_cov, *tape;
    unsigned char *rejected;
    size_t step; /* of the first row, for a backward pass with no tape */
    size_t done;
} psi_kalman_job;

/* kalman.c */
PSI_PRIVATE psi_status psi_kalman_work(psi_kalman *f, psi_kalman_job *job);
PSI_PRIVATE void psi_kalman_schedule(psi_kalman *f, const psi_kalman_job *job, size_t row);
PSI_PRIVATE void psi_kalman_give(psi_kalman *f, int which, const double *matrix);
PSI_PRIVATE void psi_kalman_use_blas(psi_kalman *f, psi_dgemm *dgemm);

/* Smoothing in pieces: run forward with job->tape, then pass the same job, last piece first,
 * to psi_kalman_work_back(), which writes job->x and job->P. It uses `f`, a copy of the filter,
 * as scratch, and keeps what the later rows say in `carry`, which starts as zeros.
 * A piece with no factored row needs no tape, if job->x and job->P hold its priors on entry. */
PSI_PRIVATE size_t psi_kalman_carry_length(const psi_kalman *f);
PSI_PRIVATE psi_status psi_kalman_work_back(psi_kalman *f, psi_kalman_job *job, double *carry);

/* kalman_state.c */
PSI_PRIVATE void psi_kalman_copy_slot(psi_kalman *to, int slot, const psi_kalman *from, int source);
PSI_PRIVATE size_t psi_kalman_tape_length(const psi_kalman *f);
PSI_PRIVATE void psi_kalman_write_tape(const psi_kalman *f, double *tape);
PSI_PRIVATE void psi_kalman_read_tape(psi_kalman *f, const double *tape);

/* kalman_diffuse.c */
PSI_PRIVATE double psi_kalman_diffuse_reach(const psi_kalman *f, int slot, const double *c);
PSI_PRIVATE double psi_kalman_diffuse_absorb(psi_kalman *f, const double *c, double *gain);
PSI_PRIVATE psi_status psi_kalman_diffuse_move(psi_kalman *f, int from, int to, const double *A);
PSI_PRIVATE void psi_kalman_diffuse_mark(const psi_kalman *f, int slot, const double *C,
                                         size_t size, double *covariance);

/* kalman_kernels.h */
#ifndef PSI_KALMAN_N
PSI_DECLARE_WIDE(void, kalman_look_up(psi_kalman *f, const struct psi_stamps *table))
#endif
PSI_DECLARE_WIDE(void, kalman_factor(psi_kalman *f, int slot))
PSI_DECLARE_WIDE(psi_status, kalman_sweep(psi_kalman *f, psi_kalman_job *job, size_t end))
PSI_DECLARE_WIDE(psi_status, kalman_back(psi_kalman *f, psi_kalman_job *job, double *carry))

/* The backward pass's arrays, as offsets into `carry`, whose first double is its phase. */
typedef struct {
    size_t r, N, a, M, Z, V, Y, Cs, H, z, noise, table, table_z, table_noise, dx, gain, total;
} kalman_carry_layout;

static inline kalman_carry_layout kalman_lay_out_carry(size_t w, size_t p)
{
    size_t used = PSI_LINE;
    kalman_carry_layout at;
    at.r = psi_claim(&used, w), at.N = psi_claim(&used, w * w), at.a = psi_claim(&used, w);
    at.M = psi_claim(&used, w * w), at.Z = psi_claim(&used, w * w), at.V = psi_claim(&used, w * w);
    at.H = psi_claim(&used, w * w), at.z = psi_claim(&used, w), at.noise = psi_claim(&used, w);
    at.table = psi_claim(&used, w * w), at.table_z = psi_claim(&used, w);
    at.table_noise = psi_claim(&used, w), at.dx = psi_claim(&used, w);
    at.gain = psi_claim(&used, w);
    at.Y = psi_claim(&used, p * w), at.Cs = psi_claim(&used, p * w);
    at.total = PSI_ROUND_UP(used, PSI_LINE);
    return at;
}

#endif
