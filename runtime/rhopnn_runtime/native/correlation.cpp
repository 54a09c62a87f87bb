// rhopnn_runtime/correlation.py in float32, a few rows at a time, so that all stays in cache.

#include <algorithm>
#include <vector>

#include "fft.hpp"

namespace {

// Window sums of one image, whose rows arrive one by one.
class BoxSum {
 public:
  BoxSum(int width, int window, float beyond)
      : width_(width), window_(window), line_(width + window + LANES, beyond),
        rows_(size_t(window) * width, beyond * window), sum_(width) {}

  // Where the next row goes.
  float* row() { return &line_[window_ / 2 - 1]; }

  // Takes that row, and returns the sums for the row window / 2 above it.
  const float* push() {
    add(line_.data(), 1, &rows_[size_t(next_++ % window_) * width_]);
    add(rows_.data(), width_, sum_.data());
    return sum_.data();
  }

 private:
  void add(const float* first, int stride, float* out) const {
    // Stores may alias anything, so members would be read again for every vector.
    const int width = width_, window = window_;
    for (int x = 0; x < width; x += LANES) {
      Vec sum{};
      for (int k = 0; k < window; k += 2)
        sum += load(first + k * stride + x) + load(first + (k + 1) * stride + x);
      store(out + x, sum);
    }
  }

  int width_, window_, next_ = 0;
  std::vector<float> line_, rows_, sum_;
};

}  // namespace

// All images are contiguous. The means count pixels beyond the frame with the weight `beyond`.
extern "C" void rhopnn_correlation(const float* a, const float* b, const float* valid, int height,
                                   int width, int window, float level_a, float level_b,
                                   float floor_a, float floor_b, float beyond, float* rho) {
  const int padded = (width + LANES - 1) / LANES * LANES, lag = window / 2;
  BoxSum count(padded, window, beyond), sum_a(padded, window, 0), sum_b = sum_a;
  BoxSum aa = sum_a, bb = sum_a, ab = sum_a;
  for (int y = 0; y < height + 2 * lag; y++) {
    {
      float *__restrict to_a = sum_a.row(), *__restrict to_b = sum_b.row();
      if (y < height) {
        const size_t at = size_t(y) * width;
        std::copy_n(valid + at, width, count.row());
        for (int x = 0; x < width; x++) {
          to_a[x] = (a[at + x] - level_a) * valid[at + x];
          to_b[x] = (b[at + x] - level_b) * valid[at + x];
        }
      } else {
        std::fill_n(count.row(), width, beyond);
        for (float* row : {to_a, to_b}) std::fill_n(row, width, 0.0f);
      }
    }
    const float *n = count.push(), *total_a = sum_a.push(), *total_b = sum_b.push();
    if (y < lag) continue;
    float *__restrict to_aa = aa.row(), *__restrict to_bb = bb.row(), *__restrict to_ab = ab.row();
    if (y - lag < height) {
      const size_t at = size_t(y - lag) * width;
#pragma omp simd
      for (int x = 0; x < width; x++) {
        const float share = 1 / (n[x] < 1 ? 1 : n[x]);
        const float u = (a[at + x] - level_a - total_a[x] * share) * valid[at + x];
        const float v = (b[at + x] - level_b - total_b[x] * share) * valid[at + x];
        to_aa[x] = u * u;
        to_bb[x] = v * v;
        to_ab[x] = u * v;
      }
    } else {
      for (float* row : {to_aa, to_bb, to_ab}) std::fill_n(row, width, 0.0f);
    }
    const float *uu = aa.push(), *vv = bb.push(), *uv = ab.push();
    if (y < 2 * lag) continue;
    const size_t at = size_t(y - 2 * lag) * width;
#pragma omp simd
    for (int x = 0; x < width; x++) {
      const float spread = std::sqrt(uu[x] + floor_a) * std::sqrt(vv[x] + floor_b);
      const float value = uv[x] / spread * valid[at + x];
      rho[at + x] = value > 1 ? 1 : value < -1 ? -1 : value;
    }
  }
}
