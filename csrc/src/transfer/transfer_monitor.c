/* A running test of the innovations.
 *
 * If the model holds, an innovation e, in standard deviations, is uncorrelated with any instrument
 * g that was known before it. So s = sum g e has mean zero and covariance V = sum g g', and
 * s' V^-1 s is chi-squared. Each term of V is weighted by (e^2 + 1) / 2: wild errors then widen
 * their own bound, and errors that are far smaller than expected prove nothing.
 *
 * Sums are gathered over a block of samples, then added to two windows that fade. The short one
 * finds a gross fault soon, and the long one finds a slight fault.
 */
#include "transfer_internal.h"

#define MONITOR_BLOCK 32.0
#define MONITOR_CLIP 5.0 /* an error counts for at most this many standard deviations */

/* What is too slight to matter: a misfit of this share of the output's swing, */
#define MONITOR_MISFIT 1e-3
/* this regression on earlier errors, at which the standard deviations are 20% too small, */
#define MONITOR_COLOUR 0.2
/* and errors of this many times the variance expected. */
#define MONITOR_EXCESS 2.0

/* A statistic raises a doubt when its square, in standard deviations, passes ALARM plus PATIENCE
 * times the logarithm of the number of windows seen. That bounds the chance of a false alarm over
 * a run of any length. Doubts can end only when every statistic is below CALM. */
#define MONITOR_ALARM 16.0
#define MONITOR_PATIENCE 3.0
#define MONITOR_CALM 3.0

enum { MONITOR_WINDOWS = 2, MONITOR_BANDS = 5, MONITOR_AVERAGES = 3 };
enum { MONITOR_SINGLES = MONITOR_AVERAGES + 1 };

static const double monitor_memory[MONITOR_WINDOWS] = {128.0, 2048.0};
static const double monitor_band_rate[MONITOR_BANDS] = {1.0, 1.0, 0.5, 0.125, 0.03125};
static const double monitor_average_rate[MONITOR_AVERAGES] = {1.0, 0.125, 0.015625};

/* The state: this, then the sums of the block and of each window. */
typedef struct {
    double doubts, level, blocks, samples; /* the samples are those of this block */
    double output, mean, swing;            /* the last output; the outputs' mean and variance */
    double inputs[MONITOR_BANDS];          /* the first follows u, and each the one before */
    double errors[MONITOR_AVERAGES];       /* running averages */
} monitor_head;

/* Tested jointly are the pull on [offset, theta]; the change in the output, which is the effect of
 * a dead time; and the input in bands of frequency. Tested singly, and on one side, are each
 * average of earlier errors, and the errors' size. One set of sums is s for the joint and then the
 * single instruments, V for the single ones, and the lower triangle of the joint V. */
#define MONITOR_JOINT(p) ((p) + 2 + MONITOR_BANDS)
#define MONITOR_SCORES(d) ((d) + MONITOR_SINGLES)
#define MONITOR_SUMS(d) (MONITOR_SCORES(d) + MONITOR_SINGLES + (d) * ((d) + 1) / 2)
#define MONITOR_HEAD PSI_DOUBLES(sizeof(monitor_head))

/* g is made from errors too, so its square is likewise averaged with the one `expected`. */
PSI_FORCE_INLINE void monitor_add_single(double *score, double g, double expected, double e)
{
    score[0] += g * e;
    score[MONITOR_SINGLES] += (g * g + expected) * (e * e + 1) / 4;
}

PSI_FORCE_INLINE void monitor_add_joint(double *sums, size_t d, const double *g, double e)
{
    const double weight = (e * e + 1) / 2;
    double *row = sums + MONITOR_SCORES(d) + MONITOR_SINGLES;
    psi_axpy(sums, e, g, d);
    PSI_UNROLL(11)
    for (size_t i = 0; i < d; i++) psi_axpy(row + i * (i + 1) / 2, weight * g[i], g, i + 1);
}

/* Chi-squared as a normal deviate, by Wilson and Hilferty's rule. */
static double monitor_deviate(double squares, double freedom)
{
    if (squares <= freedom || freedom == 0.0) return 0.0;
    const double variance = 2 / (9 * freedom);
    return (cbrt(squares / freedom) - 1 + variance) / sqrt(variance);
}

/* The deviates of the pull, the dead time and the bands, each given those before it. An instrument
 * that the earlier ones explain is left out. `work` has room for the sums. */
static void monitor_joint_deviates(const double *sums, size_t p, double *work, double *deviates)
{
    const size_t d = MONITOR_JOINT(p);
    const double *V = sums + MONITOR_SCORES(d) + MONITOR_SINGLES;
    double *white = work, *inverse = white + d, *L = inverse + d;
    double squares[3] = {0.0, 0.0, 0.0}, freedom[3] = {0.0, 0.0, 0.0};
    for (size_t i = 0; i < d; V += ++i) {
        double *row = L + i * (i - 1) / 2;
        const double *above = L;
        for (size_t j = 0; j < i; above += j++) {
            row[j] = (V[j] - psi_dot(row, above, j)) * inverse[j];
        }
        const double pivot = V[i] - psi_dot(row, row, i);
        const int counts = pivot > PSI_AGREEMENT * V[i] + PSI_FADED, group = (i > p) + (i > p + 1);
        inverse[i] = counts ? 1 / sqrt(pivot) : 0.0;
        white[i] = (sums[i] - psi_dot(row, white, i)) * inverse[i];
        squares[group] += white[i] * white[i];
        freedom[group] += counts;
    }
    for (size_t k = 0; k < 3; k++) deviates[k] = monitor_deviate(squares[k], freedom[k]);
}

/* The share of what it knows that the filter forgets in a sample, for its fastest coefficient. */
static double monitor_forgetting(const psi_transfer *f)
{
    double most = 0.0;
    for (size_t i = 1; i <= f->p; i++) {
        const double drift = PSI_AT(f, drift)[i * (f->p + 2)];
        if (drift == 0.0) continue;
        most = fmax(most, drift / (drift + PSI_AT(f, P)[(f->n + i) * (f->size + 1)]));
    }
    return most;
}

/* Scales what has not faded to nothing, which spares the processor denormal numbers. */
PSI_FORCE_INLINE double monitor_faded(double value, double factor)
{
    return fabs(value) < PSI_FADED * PSI_FADED ? 0.0 : factor * value;
}

/* Ends a block: moves its sums to the windows, and judges those. */
static void monitor_judge(psi_transfer *f, monitor_head *head, double *block)
{
    static const int doubt_of[3 + MONITOR_SINGLES] = {
        PSI_TRANSFER_MOVED,      PSI_TRANSFER_FOLLOWS_INPUT, PSI_TRANSFER_FOLLOWS_INPUT,
        PSI_TRANSFER_CORRELATED, PSI_TRANSFER_CORRELATED,    PSI_TRANSFER_CORRELATED,
        PSI_TRANSFER_LARGE};
    const size_t d = MONITOR_JOINT(f->p), length = MONITOR_SUMS(d);
    const double forgetting = monitor_forgetting(f);
    int doubts = (int)head->doubts;
    head->blocks += 1.0;
    head->samples = head->level = 0.0;
    for (size_t w = 0; w < MONITOR_WINDOWS; w++) {
        /* What the filter has forgotten is no evidence against it. */
        const double fading = fmin(fmax(1 / monitor_memory[w], forgetting), 1 / monitor_memory[0]);
        const double rate = MONITOR_BLOCK * fading, keep = 1 - rate;
        double *sums = block + (1 + w) * length, deviates[3 + MONITOR_SINGLES];
        for (size_t i = 0; i < length; i++) {
            sums[i] = block[i] + monitor_faded(sums[i], i < MONITOR_SCORES(d) ? keep : keep * keep);
        }
        monitor_joint_deviates(sums, f->p, PSI_AT(f, verdict), deviates);
        for (size_t i = 0; i < MONITOR_SINGLES; i++) {
            deviates[3 + i] = sums[d + i] / sqrt(sums[MONITOR_SCORES(d) + i] + PSI_FADED);
        }
        const double limit = sqrt(MONITOR_ALARM + MONITOR_PATIENCE * log(1 + head->blocks * rate));
        for (size_t i = 0; i < 3 + MONITOR_SINGLES; i++) {
            if (deviates[i] > limit) doubts |= doubt_of[i];
            if (deviates[i] > head->level) head->level = deviates[i];
        }
    }
    /* Calm windows acquit the filter if they hold all that it remembers. */
    const int sees_all = forgetting > 0.0 || head->blocks * MONITOR_BLOCK <= 2 * monitor_memory[1];
    head->doubts = sees_all && head->level < MONITOR_CALM ? doubts & PSI_TRANSFER_MISLED : doubts;
    psi_clear(block, length);
    for (size_t i = 0; i < MONITOR_BANDS; i++) {
        if (fabs(head->inputs[i]) < PSI_FADED) head->inputs[i] = 0.0;
    }
    for (size_t i = 0; i < MONITOR_AVERAGES; i++) {
        if (fabs(head->errors[i]) < PSI_FADED) head->errors[i] = 0.0;
    }
    if (fabs(head->mean) < PSI_FADED) head->mean = 0.0;
    head->swing = monitor_faded(head->swing, 1.0);
}

PSI_FORCE_INLINE void monitor_take(psi_transfer *f, size_t p, const transfer_innovation *seen,
                                   double u)
{
    const size_t d = MONITOR_JOINT(p);
    monitor_head *head = (monitor_head *)PSI_AT(f, monitor);
    double *block = PSI_AT(f, monitor) + MONITOR_HEAD, g[MONITOR_JOINT(TRANSFER_MAX_PARAMETERS)];
    if (head->blocks + head->samples == 0.0) {
        if (seen->variance == 0.0) return;
        for (size_t i = 0; i < MONITOR_BANDS; i++) head->inputs[i] = u;
        head->output = head->mean = seen->corrected;
    }
    for (size_t i = MONITOR_BANDS; i-- > 0;) {
        g[p + 2 + i] = (i ? head->inputs[i - 1] : u) - head->inputs[i];
        head->inputs[i] += monitor_band_rate[i] * g[p + 2 + i];
    }
    if (seen->variance == 0.0) return;
    if (!f->lag) g[p + 2] = 0.0; /* a controller may have made the present input from this error */

    const double deviation = seen->predicted - head->mean, rate = 1 / monitor_memory[0];
    head->mean += rate * deviation;
    head->swing += rate * (deviation * deviation - head->swing);
    double e = seen->error / sqrt(seen->variance + MONITOR_MISFIT * MONITOR_MISFIT * head->swing);
    if (fabs(e) > MONITOR_CLIP) e = e > 0.0 ? MONITOR_CLIP : -MONITOR_CLIP;

    psi_copy(g, seen->pull, p + 1);
    g[p + 1] = seen->predicted - head->output;
    head->output = seen->corrected;
    monitor_add_joint(block, d, g, e);
    for (size_t i = 0; i < MONITOR_AVERAGES; i++) {
        const double share = monitor_average_rate[i], past = head->errors[i];
        monitor_add_single(block + d + i, past, share / (2 - share), e - MONITOR_COLOUR * past);
        head->errors[i] += share * (e - past);
    }
    if (!f->options.adapts_noise) {
        monitor_add_single(block + d + MONITOR_AVERAGES, 1.0, 1.0, e * e / MONITOR_EXCESS - 1);
    }
    if ((head->samples += 1.0) >= MONITOR_BLOCK) monitor_judge(f, head, block);
}

PSI_PRIVATE size_t psi_transfer_monitor_length(size_t p)
{
    return MONITOR_HEAD + (1 + MONITOR_WINDOWS) * MONITOR_SUMS(MONITOR_JOINT(p));
}

PSI_PRIVATE size_t psi_transfer_monitor_work(size_t p) { return MONITOR_SUMS(MONITOR_JOINT(p)); }

PSI_PRIVATE void psi_transfer_monitor(psi_transfer *f, const transfer_innovation *seen, double u)
{
    /* Constant sizes let the compiler unroll the commonest cases. */
    switch (f->p) {
    case 2: monitor_take(f, 2, seen, u); break;
    case 3: monitor_take(f, 3, seen, u); break;
    case 4: monitor_take(f, 4, seen, u); break;
    default: monitor_take(f, f->p, seen, u);
    }
}

PSI_PRIVATE int psi_transfer_monitor_is_valid(const double *state)
{
    const monitor_head *head = (const monitor_head *)state;
    return head->doubts >= 0.0 && head->doubts < 2 * PSI_TRANSFER_MISLED && head->blocks >= 0.0 &&
           head->samples >= 0.0 && head->swing >= 0.0;
}

PSI_API int psi_transfer_doubts(const psi_transfer *f)
{
    return f->monitors ? (int)((const monitor_head *)PSI_AT(f, monitor))->doubts : 0;
}
