/* The filter of filter_peers.py, whole, with a thread to each and the C library's vector exp. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define LANES 64
#define EACH _Pragma("omp simd") for (int p = 0; p < LANES; p++)
#define DEAD -1e300

typedef struct {
    const double *m, *selectivity, *group, *exposure, *output, *unfished;
    const double *years, *log_index, *precision;
    double groups, classes, sexes, steps, indices, lag, bias_correction;
} Stock;

static inline uint32_t scramble(uint32_t x) {
    x = (x ^ x >> 16) * 0x85ebca6bu;
    x = (x ^ x >> 13) * 0xc2b2ae35u;
    return x ^ x >> 16;
}

static inline float uniform(uint32_t stream, uint32_t count) {
    return ((int32_t)(scramble(scramble(count) + stream) >> 9) + 0.5f) * 0x1p-23f;
}

/* One step of Newton's method. Returns how many are still moving. */
#define NEWTON(T, EXP)                                                                     \
    static int newton_##T(const Stock *k, T *f, T fish[][LANES], T taken, T cap) {         \
        T level[LANES] = {0}, slope[LANES] = {0};                                          \
        for (int g = 0; g < k->groups; g++) {                                              \
            T s = k->selectivity[g], m = k->m[g];                                          \
            EACH {                                                                         \
                T z = s * f[p] + m, alive = EXP(-z), per = 1 / z, mean = (1 - alive) * per; \
                level[p] += fish[g][p] * mean;                                             \
                slope[p] += fish[g][p] * s * (alive - mean) * per;                         \
            }                                                                              \
        }                                                                                  \
        int moving = 0;                                                                    \
        for (int p = 0; p < LANES; p++) {                                                  \
            T plain = (level[p] + f[p] * slope[p]) / 4;                                    \
            T bold = level[p] + taken / level[p] * slope[p];                               \
            T next = f[p] + (taken - f[p] * level[p]) / (bold > plain ? bold : plain);     \
            next = next < f[p] / 4 ? f[p] / 4 : next > cap ? cap : next;                   \
            moving += (next - f[p]) * (next - f[p]) > (T)9e-6 * next * next;               \
            f[p] = next;                                                                   \
        }                                                                                  \
        return moving;                                                                     \
    }
NEWTON(float, expf)
NEWTON(double, exp)

static void solve(const Stock *k, double *f, double fish[][LANES], double taken, double cap) {
    float rough[(int)k->groups][LANES], near[LANES] = {0}, c = taken, least = taken / cap + 1e-30;
    for (int g = 0; g < k->groups; g++) {
        float survival = expf(-k->m[g] / 2);
        EACH near[p] += (rough[g][p] = fish[g][p]) * survival;
    }
    EACH near[p] = c / fmaxf(near[p] - c / 2, least);
    for (int step = 0; step < 10 && newton_float(k, near, rough, c, cap); step++) {}
    EACH f[p] = near[p];
    newton_double(k, f, fish, taken, cap);
}

static void weigh(double *log_weight, const double *error, double precision) {
    double constant = 0.5 * log(precision / (2 * M_PI));
    EACH log_weight[p] += constant - 0.5 * precision * error[p] * error[p];
}

/* A state's rows are its numbers, R0, steepness, sigma_r, last year's biomass, and each log q. */
static void year(const Stock *k, int t, double x[][LANES], const float *noise, const double *known,
                 double *log_weight) {
    int groups = k->groups, classes = k->classes, sexes = k->sexes, indices = k->indices;
    const double *now = k->years + 7 * t;
    double fish[groups][LANES], half[groups][LANES], f[LANES], error[LANES], logged[LANES];
    double ssb[LANES] = {0}, vulnerable[LANES] = {0}, per_recruit = 0;
    double *r0 = x[classes], *h = x[classes + 1], *sigma = x[classes + 2], *before = x[classes + 3];
    memset(fish, 0, sizeof fish);
    for (int c = 0; c < classes; c++) {
        double *own = fish[(int)k->group[c]], weight = k->exposure[c];
        per_recruit += k->unfished[c] * k->output[c];
        EACH own[p] += x[c][p] * weight;
        if (k->lag) EACH ssb[p] += x[c][p] * k->output[c];
    }
    solve(k, f, fish, now[0], 1.01 * now[2]);
    for (int g = 0; g < groups; g++) EACH {
        half[g][p] = exp(-0.5 * (k->selectivity[g] * f[p] + k->m[g]));
        vulnerable[p] += fish[g][p] * half[g][p];
    }
    for (int c = classes - 1; c >= 0; c--) {
        double *own = half[(int)k->group[c]];
        if (c >= classes - sexes) EACH x[c][p] *= own[p] * own[p];
        else if (c >= classes - 2 * sexes) EACH x[c + sexes][p] += x[c][p] * own[p] * own[p];
        else EACH x[c + sexes][p] = x[c][p] * own[p] * own[p];
    }
    for (int c = sexes; c < classes && !k->lag; c++) EACH ssb[p] += x[c][p] * k->output[c];
    EACH {
        double curve = r0[p] * per_recruit * (1 - h[p]) + (5 * h[p] - 1) * ssb[p];
        double deviation = sigma[p] * (noise[p] - k->bias_correction * sigma[p] / 2);
        x[0][p] = 4 * h[p] * r0[p] * ssb[p] / (curve * sexes) * exp(deviation);
        log_weight[p] = f[p] >= now[1] && f[p] <= now[2] ? 0 : DEAD;
    }
    if (sexes > 1) EACH x[1][p] = x[0][p];
    if (now[4]) {
        EACH error[p] = vulnerable[p] / before[p] - now[3];
        weigh(log_weight, error, now[4]);
    }
    if (now[6]) {
        EACH error[p] = f[p] - now[5];
        weigh(log_weight, error, now[6]);
    }
    for (int i = 0, first = 1; i < indices; i++) {
        double own = k->precision[t * indices + i], *log_q = x[classes + 4 + i];
        if (!own) continue;
        if (first) EACH logged[p] = log(vulnerable[p]);
        first = 0;
        EACH error[p] = k->log_index[t * indices + i] - logged[p] - log_q[p];
        if (known[i]) weigh(log_weight, error, own * known[i] / (own + known[i]));
        EACH log_q[p] += own / (own + known[i]) * error[p];
    }
    EACH before[p] = vulnerable[p];
}

/* Returns the log of the mean weight. */
static double resample(int size, double *weight, int *parents, double offset) {
    double top = DEAD, total = 0, edge = offset;
    for (int p = 0; p < size; p++) top = fmax(top, weight[p]);
    for (int p = 0; p < size; p++) total += weight[p] = exp(fmax(weight[p] - top, -700));
    memset(parents, 0, (size + 1) * sizeof(int));
    for (int p = 0; p < size - 1; p++) parents[(int)(edge += weight[p] * (size / total))] = p + 1;
    for (int p = 0, last = 0; p < size; p++) parents[p] = last = parents[p] > last ? parents[p] : last;
    return top + log(total / size);
}

static void one_filter(const Stock *k, int size, const double *draws, uint32_t seed, double *out) {
    int classes = k->classes, indices = k->indices, rows = classes + 4 + indices;
    /* By block, row and lane, so that a block's parents lie close together. */
    double *old = calloc((size_t)size * rows, 8), *new = malloc((size_t)size * rows * 8);
    double *weight = malloc(size * 8), *known = calloc(indices + 1, 8);
    int *parents = malloc((size + 2) * sizeof(int));
    for (int p = 0; p < size; p++) {
        double *own = old + p / LANES * LANES * rows + p % LANES;
        for (int c = 0; c < classes; c++) own[c * LANES] = k->unfished[c] * draws[p];
        for (int j = 0; j < 3; j++) own[(classes + j) * LANES] = draws[j * size + p];
        parents[p] = p;
    }
    out[0] = out[1] = 0;
    for (int t = 0; t < k->steps; t++) {
        uint32_t stream = scramble(scramble(seed) + t);
        for (int first = 0; first < size; first += LANES) {
            double(*x)[LANES] = (void *)(new + first * rows);
            float noise[LANES];
            int from[LANES];
            EACH from[p] = parents[first + p] / LANES * LANES * rows + parents[first + p] % LANES;
            for (int r = 0; r < rows; r++) EACH x[r][p] = old[from[p] + r * LANES];
            EACH noise[p] = sqrtf(-2 * logf(uniform(stream, 2 * (first + p)))) *
                            cosf(6.2831853f * uniform(stream, 2 * (first + p) + 1));
            year(k, t, x, noise, known, weight + first);
        }
        for (int i = 0; i < indices; i++) known[i] += k->precision[t * indices + i];
        out[0] += resample(size, weight, parents, uniform(stream, -1));
        double *spare = old;
        old = new, new = spare;
    }
    for (int p = 0; p < size; p++)
        out[1] += old[(parents[p] / LANES * rows + classes) * LANES + parents[p] % LANES] / size;
    free(old), free(new), free(weight), free(known), free(parents);
}

/* Each filter's size is a multiple of LANES. */
void filters(const Stock *k, int count, int size, const double *draws, double *answers) {
#pragma omp parallel for num_threads(count)
    for (int i = 0; i < count; i++) one_filter(k, size, draws + 3 * i * size, i + 1, answers + 2 * i);
}
