/* The baseline of benchmark.py: online EM for the volatility model, in C that a compiler vectorises.

   It does the arithmetic of PaRIS(backward=Metropolis()) and nothing else: no status, no average,
   no gaps, and no guard against underflow. It reads float32 returns from standard input, and prints
   the microseconds of a step and the last estimate. Usage: online_em PARTICLES < returns */

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { MOST_STEPS = 1 << 20, BURN_IN = 60 };

/* x_prev², x_prev x, x² and y² exp(-x): one register. */
typedef float Statistics __attribute__((vector_size(16)));

typedef struct {
  float phi, sigma2, beta2;
} Model;

typedef struct {
  float *restrict x, *restrict weight, total;
  Statistics *restrict tau;
} Cloud;

/* The uniform number at a place in one endless stream, by MurmurHash3's finaliser. */
static inline float uniform_at(uint32_t place) {
  uint32_t word = place * 0x9E3779B1u;
  word = (word ^ (word >> 16)) * 0x85EBCA6Bu;
  word = (word ^ (word >> 13)) * 0xC2B2AE35u;
  return (0.5f + (int32_t)(word >> 9)) * 0x1p-23f;
}

static void draw_normals(int n, uint32_t place, float *restrict noise) {
  int half = (n + 1) / 2; /* Box and Muller give two at a time */
  for (int i = 0; i < half; i++) {
    float radius = sqrtf(-2 * logf(uniform_at(place + i)));
    float turn = uniform_at(place + half + i), sine = sinf(2 * (float)M_PI * turn);
    noise[i] = radius * sine;
    float cosine = copysignf(sqrtf(fmaxf(1 - sine * sine, 0)), fabsf(turn - 0.5f) - 0.25f);
    noise[half + i] = radius * cosine;
  }
}

/* Systematic. A child's parent is the number of particles whose children all come before it. */
static void resample(int n, const Cloud *cloud, float shift, int *restrict parent) {
  for (int i = 0; i <= n; i++) parent[i] = 0;
  float reach = shift, scale = n / cloud->total;
  for (int j = 0; j < n - 1; j++) {
    reach += scale * cloud->weight[j];
    parent[reach < n ? (int)reach : n] = j + 1;
  }
  for (int i = 0, last = 0; i < n; i++) parent[i] = last = parent[i] > last ? parent[i] : last;
}

static void *zeros(int count, size_t size) { return calloc(count + 2, size); }

int main(int argc, char **argv) {
  int n = argc == 2 ? atoi(argv[1]) : 0;
  float *ys = zeros(MOST_STEPS, 4);
  int length = n > 0 ? fread(ys, 4, MOST_STEPS, stdin) : 0;
  if (!length) return fputs("Usage: online_em PARTICLES < returns\n", stderr), 1;

  Model model = {0.8f, 0.1f, 1};
  Cloud old = {zeros(n, 4), zeros(n, 4), n, zeros(n, 16)};
  Cloud new = {zeros(n, 4), zeros(n, 4), n, zeros(n, 16)};
  float *restrict noise = zeros(n, 4), *restrict from = zeros(n, 4), *restrict via = zeros(n, 4);
  float *restrict square = zeros(n, 4);
  int *restrict parent = zeros(n, 4), *restrict drawn = zeros(n, 4);
  for (int i = 0; i < n; i++) old.weight[i] = 1;

  struct timespec began, ended;
  clock_gettime(CLOCK_MONOTONIC, &began);
  for (int t = 0; t < length; t++) {
    uint32_t place = (uint32_t)t * (3 * n + 2);
    float gamma = powf(t + 1, -0.6f), scale = sqrtf(model.sigma2), y2 = ys[t] * ys[t], total = 0;
    resample(n, &old, uniform_at(place), parent);
    draw_normals(n, place + 1, noise);
#pragma omp simd
    for (int i = 0; i < n; i++) drawn[i] = fminf(uniform_at(place + n + 2 + i) * n, n - 1);
    for (int i = 0; i < n; i++) from[i] = old.x[parent[i]];
    for (int i = 0; i < n; i++) via[i] = from[drawn[i]], drawn[i] = parent[drawn[i]];
    float *restrict xs = new.x, *restrict weight = new.weight;
#pragma omp simd
    for (int i = 0; i < n; i++) xs[i] = model.phi * from[i] + scale * noise[i];
#pragma omp simd
    for (int i = 0; i < n; i++) { /* Metropolis, in place */
      float gap = (xs[i] - model.phi * via[i]) / scale, z = noise[i];
      float stays = 2 * logf(uniform_at(place + 2 * n + 2 + i)) > z * z - gap * gap;
      via[i] += stays * (from[i] - via[i]), drawn[i] += (int)stays * (parent[i] - drawn[i]);
    }
#pragma omp simd
    for (int i = 0; i < n; i++) square[i] = y2 * expf(-xs[i]);
#pragma omp simd
    for (int i = 0; i < n; i++) weight[i] = expf(-(xs[i] + square[i] / model.beta2) / 2);
    for (int i = 0; i < n; i++) total += weight[i];
    Statistics sum = {0};
    for (int i = 0; i < n; i++) {
      float a = from[i], b = via[i], x = new.x[i];
      Statistics term = {(a * a + b * b) / 2, (a + b) / 2 * x, x * x, square[i]};
      new.tau[i] = (1 - gamma) / 2 * (old.tau[parent[i]] + old.tau[drawn[i]]) + gamma * term;
      sum += new.weight[i] * new.tau[i];
    }
    new.total = total, sum /= total;
    if (t >= BURN_IN) model = (Model){sum[1] / sum[0], sum[2] - sum[1] * sum[1] / sum[0], sum[3]};
    Cloud spare = old;
    old = new, new = spare;
  }
  clock_gettime(CLOCK_MONOTONIC, &ended);
  double micros = 1e6 * (ended.tv_sec - began.tv_sec) + 1e-3 * (ended.tv_nsec - began.tv_nsec);
  printf("%f %f %f %f\n", micros / length, model.phi, model.sigma2, model.beta2);
}
