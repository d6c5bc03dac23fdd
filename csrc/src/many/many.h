/* One Kalman filter over many series, with one series in each lane of a vector.
 *
 * Series run in teams. The covariances and gains depend on where the gaps are, and on nothing else
 * in the data. So in a team with the same gaps, one ordinary filter leads, and the lanes follow
 * with the means alone. In any other team, each lane carries its covariance too, if that is small.
 * The lanes repeat the filter's arithmetic in its order, and hand back any row that is not routine,
 * so a series has the same result whatever its team.
 */
#ifndef PSI_MANY_H
#define PSI_MANY_H

#include <stdint.h>

#include "../kalman/kalman_internal.h"

enum { MANY_TEAM = 64, MANY_CHUNK = 8 }; /* series that follow one leader; rows turned at once */

/* The records that go through the lanes. */
enum {
    MANY_Y, MANY_U, MANY_X, MANY_X_PRED, MANY_INNOVATION, MANY_P, MANY_P_PRED, MANY_F, MANY_RECORDS
};

/* Offsets in vectors. They repeat every `each`, for the next vector of a team. */
typedef struct {
    size_t x, deviance, determinant, chunk[MANY_RECORDS];
    size_t P, posterior, next, work, low, high, G, K, F, E, L, variance, precision;
    size_t du, reading, sequential, x_next, each, total;
} many_layout;

typedef struct {
    psi_kalman_job job;    /* its arrays have a leading axis over the series */
    const size_t *order;   /* the series, with those that have the same key together */
    const uint64_t *keys;  /* of each series' gaps */
    size_t count;
    double *loglik;

    size_t first, size;    /* the team, as places in `order` */
    size_t row, joined;    /* how far it has run, and how many of it have */
    size_t alone;          /* how far the next to join a leader has run by itself */
    size_t led_from;       /* no team before this place has a leader */
    int led, in_lanes;

    size_t lanes, bytes;   /* of a vector, and of a filter */
    int carries;           /* whether a lane can carry a covariance */
    size_t filters, vectors; /* offsets: the source and then a filter for each lane; many_layout */
} psi_many;

PSI_FORCE_INLINE size_t many_width(size_t n, size_t m, size_t p, int record)
{
    const size_t widths[MANY_RECORDS] = {p, m, n, n, p, n * n, n * n, p * p};
    return widths[record];
}

PSI_FORCE_INLINE many_layout many_lay_out(size_t n, size_t m, size_t p, size_t lanes, int led)
{
    const size_t own = !led;
    size_t used = 0;
    many_layout at;
    at.x = psi_claim(&used, n), at.deviance = psi_claim(&used, 1);
    at.determinant = psi_claim(&used, 1);
    PSI_UNROLL(8) for (int i = 0; i < MANY_RECORDS; i++) { /* all that depends on m comes last */
        const size_t rows = i != MANY_U && (i < MANY_P || own) ? MANY_CHUNK : 0;
        at.chunk[i] = psi_claim(&used, rows * many_width(n, 0, p, i));
    }
    at.P = psi_claim(&used, own * n * n), at.posterior = psi_claim(&used, own * n * n);
    at.next = psi_claim(&used, own * n * n), at.work = psi_claim(&used, own * n * n);
    at.low = psi_claim(&used, own * n), at.high = psi_claim(&used, own * n);
    at.G = psi_claim(&used, own * p * n), at.K = psi_claim(&used, own * p * n);
    at.F = psi_claim(&used, own * p * p), at.E = psi_claim(&used, own * p * p);
    at.L = psi_claim(&used, own * p * p), at.variance = psi_claim(&used, own * p);
    at.precision = psi_claim(&used, own * p);
    at.reading = psi_claim(&used, p), at.sequential = psi_claim(&used, p);
    at.x_next = psi_claim(&used, n), at.du = psi_claim(&used, m);
    at.chunk[MANY_U] = psi_claim(&used, MANY_CHUNK * m);
    at.each = used, at.total = used * (led ? MANY_TEAM / lanes : 1);
    return at;
}

/* Filter 0 is the source, and filter 1 the leader or that of the first lane. */
static inline psi_kalman *many_filter(const psi_many *b, size_t i)
{
    return (psi_kalman *)((char *)PSI_AT(b, filters) + i * b->bytes);
}

/* The series at a place in the team. Spare lanes repeat the last. */
static inline size_t many_series(const psi_many *b, size_t place)
{
    return b->order[b->first + (place < b->size ? place : b->size - 1)];
}

static inline double *many_record(const psi_kalman_job *job, int record)
{
    double *const records[MANY_RECORDS] = {
        (double *)job->y, (double *)job->u, job->x, job->x_pred, job->innovation,
        job->P, job->P_pred, job->innovation_cov};
    return records[record];
}

/* A key for where the gaps are in each of `count` series of `length` values. */
PSI_PRIVATE void psi_many_keys(const double *y, size_t count, size_t length, uint64_t *keys);

/* `job` is for one series, and the rest follow it in the same arrays. It and the last three
 * arguments must outlive `b`, which is best on a cache line. */
PSI_PRIVATE size_t psi_many_size(const psi_kalman *source);
PSI_PRIVATE void psi_many_init(psi_many *b, const psi_kalman *source, const psi_kalman_job *job,
                               size_t count, const size_t *order, const uint64_t *keys,
                               double *loglik);

/* Goes on for about `budget` rows. All is done when b->first == b->count. */
PSI_PRIVATE psi_status psi_many_run(psi_many *b, size_t budget);

/* Has an ordinary filter take rows of the series at a place in the team. */
PSI_PRIVATE psi_status psi_many_alone(const psi_many *b, psi_kalman *f, size_t place, size_t row,
                                      size_t end);

/* Both move b->row towards `end`, and stop before a row that is not routine. */
PSI_DECLARE_WIDE(void, many_follow(psi_many *b, size_t end))
PSI_DECLARE_WIDE(void, many_carry(psi_many *b, size_t end))

#endif
