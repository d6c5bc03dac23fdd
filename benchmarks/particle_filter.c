/* A bootstrap particle filter for x+ = -0.5 x + 0.8 x^2 + w, y = x + v, as fast as is reasonable:
 * ziggurat normals, a vectorised exp and systematic resampling, built for this processor. */
#include <math.h>
#include <stdint.h>

enum { LAYERS = 256, MAX_PARTICLES = 100000 };

static const double TAIL = 3.6541528853610088, LAYER_AREA = 4.92867323399e-3;
static double edge[LAYERS + 1], height[LAYERS + 1];

/* A Weyl sequence, mixed by one wide multiplication. */
static inline uint64_t next_bits(uint64_t *state)
{
    *state += 0xa0761d6478bd642fULL;
    const __uint128_t product = (__uint128_t)*state * (*state ^ 0xe7037ed1a0b428dbULL);
    return (uint64_t)(product >> 64) ^ (uint64_t)product;
}

static inline double uniform(uint64_t *state) { return ((next_bits(state) >> 11) + 0.5) * 0x1p-53; }

static void build_layers(void)
{
    edge[1] = TAIL;
    height[1] = exp(-TAIL * TAIL / 2);
    edge[0] = LAYER_AREA / height[1];
    for (int i = 2; i < LAYERS; i++) {
        height[i] = height[i - 1] + LAYER_AREA / edge[i - 1];
        edge[i] = sqrt(-2 * log(height[i]));
    }
    height[LAYERS] = 1.0;
}

static inline double normal(uint64_t *state)
{
    for (;;) {
        const uint64_t bits = next_bits(state);
        const int layer = bits % LAYERS;
        const double z = ((int64_t)bits >> 11) * 0x1p-52 * edge[layer];
        if (__builtin_expect(fabs(z) < edge[layer + 1], 1)) return z;
        if (layer == 0) {
            double beyond;
            do beyond = -log(uniform(state)) / TAIL;
            while (-2 * log(uniform(state)) < beyond * beyond);
            return copysign(TAIL + beyond, z);
        }
        if (height[layer] + uniform(state) * (height[layer + 1] - height[layer]) < exp(-z * z / 2))
            return z;
    }
}

/* The posterior means of `runs` records of `steps` samples. Every variance is `variance`. */
void particle_means(int particles, int runs, int steps, double variance, const double *y,
                    double *means)
{
    static double x[MAX_PARTICLES], weight[MAX_PARTICLES], next[MAX_PARTICLES];
    static int parent[MAX_PARTICLES + 2];
    const double sigma = sqrt(variance);
    uint64_t state = 1;

    build_layers();
    for (int run = 0; run < runs; run++) {
        for (int i = 0; i < particles; i++) next[i] = parent[i] = 0;
        for (int k = 0; k < steps; k++) {
            const double measured = *y++;
            double total = 0.0, sum = 0.0;
            for (int i = 0, from = 0; i < particles; i++) {
                from = parent[i] > from ? parent[i] : from;
                parent[i] = 0;
                x[i] = next[from] + sigma * normal(&state);
            }
            for (int i = 0; i < particles; i++) {
                const double error = measured - x[i];
                weight[i] = exp(fmax(-error * error / (2 * variance), -600));
                total += weight[i];
                sum += weight[i] * x[i];
                next[i] = -0.5 * x[i] + 0.8 * x[i] * x[i];
            }
            *means++ = sum / total;

            /* Mark where each particle's offspring begin; the loop above fills in the rest. */
            const double scale = particles / total;
            double reached = uniform(&state);
            for (int i = 0; i < particles; i++) {
                parent[(int)reached] = i;
                reached += weight[i] * scale;
            }
        }
    }
}
