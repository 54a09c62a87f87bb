// image/correlation.py in float32, a few rows at a time, so that all stays in cache.

#include <algorithm>
#include <vector>

#include "kernels.hpp"

namespace {

// The last rows of an image. Each has a margin of zeros, and a row before the first is all zeros.
class Rows {
 public:
  Rows(int count, int vectors, int margin)
      : count_(count), margin_(margin), pitch_(vectors + 2 * margin), values_(count * pitch_) {}

  Vec* operator[](int y) { return &values_[(y + count_) % count_ * pitch_ + margin_].value; }
  float* floats(int y) { return reinterpret_cast<float*>((*this)[y]); }
  int pitch() const { return pitch_; }

 private:
  int count_, margin_, pitch_;
  std::vector<Aligned> values_;
};

struct Options {
  float level_a, level_b, floor_a, floor_b, beyond;
};

// A WINDOW of 0 stands for any, which the compiler cannot unroll.
template <int WINDOW>
void correlate(View<const float> a, View<const float> b, View<const float> valid, int height,
               int width, int any_window, const Options options, View<float> rho) {
  const int window = WINDOW ? WINDOW : any_window, lag = window / 2;
  const int vectors = ceil_div(width, LANES), padded = vectors * LANES;
  Rows masked_a(window, vectors, 0), masked_b = masked_a, mask = masked_a, u = mask, v = mask;
  Rows sums(3, vectors, ceil_div(lag, LANES));  // down the window, of three images
  Vec *const first = sums[0], *const second = sums[1], *const third = sums[2];
  const int pitch = mask.pitch();
  auto across = [=](const Vec* line) {
    const float* left = reinterpret_cast<const float*>(line) + 1 - lag;
    Vec sum = load(left) + load(left + 1);
    for (int k = 2; k < window; k += 2) sum += load(left + k) + load(left + k + 1);
    return sum;
  };

  for (int y = 0; y < height + 2 * lag; y++) {
    // The mask holds weights less `beyond`, so that zeros stand for what lies beyond the frame.
    float *to_a = masked_a.floats(y), *to_b = masked_b.floats(y), *to_mask = mask.floats(y);
    if (y < height) {
      const float *from_a = a[y], *from_b = b[y], *weights = valid[y];
#pragma omp simd
      for (int x = 0; x < width; x++) {
        to_a[x] = (from_a[x] - options.level_a) * weights[x];
        to_b[x] = (from_b[x] - options.level_b) * weights[x];
        to_mask[x] = weights[x] - options.beyond;
      }
      if (y + 2 < height)
        for (const float* ahead : {a[y + 2], b[y + 2], valid[y + 2]}) prefetch(ahead, width);
    } else {
      for (float* row : {to_a, to_b, to_mask}) std::fill_n(row, width, 0.0f);
    }
    if (y < lag) continue;

    Vec *to_u = u[y - lag], *to_v = v[y - lag];
    if (y - lag < height) {
      const Vec *all_a = masked_a[0], *all_b = masked_b[0], *all_mask = mask[0];
      for (int x = 0; x < vectors; x++) {
        Vec sum_a = all_a[x], sum_b = all_b[x], count = all_mask[x];
        for (int k = 1; k < window; k++) {
          sum_a += all_a[k * pitch + x];
          sum_b += all_b[k * pitch + x];
          count += all_mask[k * pitch + x];
        }
        first[x] = sum_a, second[x] = sum_b, third[x] = count;
      }
      const Vec *here_a = masked_a[y - lag], *here_b = masked_b[y - lag], *here = mask[y - lag];
      for (int x = 0; x < vectors; x++) {
        const Vec count = across(third + x) + options.beyond * (window * window);
        const Vec share = (here[x] + options.beyond) / (count < 1 ? splat(1) : count);
        to_u[x] = here_a[x] - across(first + x) * share;
        to_v[x] = here_b[x] - across(second + x) * share;
      }
    }
    const int kept = y - lag < height ? width : 0;
    for (Rows* rows : {&u, &v}) std::fill_n(rows->floats(y - lag) + kept, padded - kept, 0.0f);
    if (y < 2 * lag) continue;

    const Vec *all_u = u[0], *all_v = v[0];
    for (int x = 0; x < vectors; x++) {
      Vec uu{}, vv{}, uv{};
      for (int k = 0; k < window; k++) {
        const Vec one = all_u[k * pitch + x], other = all_v[k * pitch + x];
        uu += one * one, vv += other * other, uv += one * other;
      }
      first[x] = uu, second[x] = vv, third[x] = uv;
    }
    const float* weights = valid[y - 2 * lag];
    float* out = rho[y - 2 * lag];
    for (int x = 0; x < vectors; x++) {
      const Vec spread = root(across(first + x) + options.floor_a) *
                         root(across(second + x) + options.floor_b);
      const int count = width - x * LANES;
      const Vec value = across(third + x) / spread * load(weights + x * LANES, count);
      store(out + x * LANES, value > 1 ? splat(1) : value < -1 ? splat(-1) : value, count);
    }
  }
}

}  // namespace

// `valid` holds zeros and ones. With `zero_padded`, the means count pixels beyond the frame.
extern "C" void rhopnn_correlation(View<const float> a, View<const float> b, View<const float> valid,
                                   int height, int width, int window, float level_a, float level_b,
                                   float floor_a, float floor_b, int zero_padded, View<float> rho) {
  const auto chosen = window == 2   ? correlate<2>
                      : window == 4 ? correlate<4>
                      : window == 6 ? correlate<6>
                                    : correlate<0>;
  const Options options{level_a, level_b, floor_a, floor_b, float(zero_padded)};
  chosen(a, b, valid, height, width, window, options, rho);
}
