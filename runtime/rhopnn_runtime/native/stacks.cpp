// image/stacks.py: what a stream does to whole stacks of images.

#include <algorithm>
#include <cstdint>

#include "kernels.hpp"

namespace {

constexpr int INPUTS = 8, OUTPUTS = 4;  // that are mixed at once

// Adds some inputs to one row of COUNT outputs, which start from `start`, or else from 0.
template <int COUNT>
void mix_row(const float* const* inputs, int count, const float (*weights)[OUTPUTS], const float* const* start,
             float* const* out, int width) {
  auto mix = [&](int x, int lanes) LAMBDA {
    Vec sums[COUNT];
    UNROLL for (int n = 0; n < COUNT; n++) sums[n] = start[n] ? load(start[n] + x, lanes) : Vec{};
    for (int k = 0; k < count; k++) {
      const Vec value = load(inputs[k] + x, lanes);
      UNROLL for (int n = 0; n < COUNT; n++) sums[n] += weights[k][n] * value;
    }
    UNROLL for (int n = 0; n < COUNT; n++) store(out[n] + x, sums[n], lanes);
  };
  int x = 0;
  for (; x + LANES <= width; x += LANES) mix(x, LANES);
  if (x < width) mix(x, width - x);
}

// The weights of cubic convolution with a = -3/4, which ONNX's GridSample has too.
INLINE void cubic_weights(float t, float (&weights)[4]) {
  const float u = 1 - t;
  weights[0] = -0.75f * t * u * u, weights[1] = (1.25f * t - 2.25f) * t * t + 1;
  weights[3] = -0.75f * u * t * t, weights[2] = (1.25f * u - 2.25f) * u * u + 1;
}

template <class T>
void take_row(const char* source, ptrdiff_t step, int width, float nodata, float* __restrict row) {
  auto marked = [=](const char* at) LAMBDA {
    T stored;
    std::memcpy(&stored, at, sizeof stored);
    const float value = stored;
    return (std::fabs(value) < HUGE_VALUE) & (value != nodata) ? value : GAP;
  };
  if (step == sizeof(T))
    for (int x = 0; x < width; x++) row[x] = marked(source + x * sizeof(T));
  else
    for (int x = 0; x < width; x++) row[x] = marked(source + x * step);
}

INLINE float largest(Vec values) {
  float most = 0;
  for (int lane = 0; lane < LANES; lane++) most = std::max(most, values[lane]);
  return most;
}

}  // namespace

extern "C" {

// out = plus + sign * weights @ in, where `plus` may be null.
void rhopnn_mix(Stack<const float> in, int inputs, const float* weights, int outputs, Stack<const float> plus,
                float sign, int height, int width, Stack<float> out) {
  constexpr decltype(&mix_row<1>) BY_COUNT[] = {mix_row<1>, mix_row<2>, mix_row<3>, mix_row<4>};
  for (int first = 0; first < outputs; first += OUTPUTS * OUTPUTS) {
    const int last = std::min(first + OUTPUTS * OUTPUTS, outputs);
    std::vector<int> used;  // a product often needs only a few bands, and the others are never read
    for (int k = 0; k < inputs; k++)
      for (int n = first; n < last; n++)
        if (weights[n * inputs + k] != 0 || !k) {
          used.push_back(k);
          break;
        }
    for (int y = 0; y < height; y++)
      for (size_t done = 0; done < used.size(); done += INPUTS)
        for (int group = first; group < last; group += OUTPUTS) {
          const int count = std::min<int>(INPUTS, used.size() - done), made = std::min(OUTPUTS, last - group);
          const float *rows[INPUTS], *start[OUTPUTS];
          float *targets[OUTPUTS], factors[INPUTS][OUTPUTS];
          for (int k = 0; k < count; k++) rows[k] = in[used[done + k]][y];
          for (int n = 0; n < made; n++) {
            targets[n] = out[group + n][y];
            start[n] = done ? targets[n] : plus.first ? plus[group + n][y] : nullptr;
            for (int k = 0; k < count; k++) factors[k][n] = sign * weights[(group + n) * inputs + used[done + k]];
          }
          BY_COUNT[made - 1](rows, count, factors, start, targets, width);
        }
  }
}

// out = rest + `boosted_for_short_taps` of method/local_gain.py, in one pass. `numbers` has a boost
// and a rareness for each image.
void rhopnn_boost(Stack<const float> rest, Stack<const float> lost, Stack<const float> regained, int count,
                  const float (*numbers)[2], float most, int height, int width, Stack<float> out) {
  for (int n = 0; n < count; n++)
    for (int y = 0; y < height; y++)
      for (int x = 0; x < width; x += LANES) {
        const Vec first = load(lost[n][y] + x, width - x), back = load(regained[n][y] + x, width - x);
        const Vec size = back * numbers[n][1], square = size * size;
        const Vec factor = most + (numbers[n][0] - most) / (square * square + 1);
        const Vec near_most = factor * factor * (1 / (most * most));
        const Vec added = first * factor + (first * 1.5f - back * 2) * (near_most * near_most);
        store(out[n][y] + x, load(rest[n][y] + x, width - x) + added, width - x);
      }
}

// The mean of each image's absolute values, times `weights` unless that is null.
void rhopnn_sizes(Stack<const float> in, int count, Stack<const float> weights, int height, int width, float* out) {
  for (int n = 0; n < count; n++) {
    Vec total{};
    for (int y = 0; y < height; y++) {
      Vec sum{};
      for (int x = 0; x < width; x += LANES) {
        const Vec size = magnitude(load(in[n][y] + x, width - x));
        sum += weights.first ? size * load(weights[n][y] + x, width - x) : size;
      }
      total += sum;
    }
    out[n] = 0;
    for (int lane = 0; lane < LANES; lane++) out[n] += total[lane] / height / width;
  }
}

// Row y of the output is the input at the real row rows[y], from the real column columns[y] on.
// Beyond the image, its edge is repeated.
void rhopnn_displace(Stack<const float> in, int count, int in_height, int in_width, const double* rows,
                     const double* columns, int height, int width, Stack<float> out) {
  std::vector<float> padded(width + 3);
  for (int n = 0; n < count; n++)
    for (int y = 0; y < height; y++) {
      const int top = std::floor(rows[y]) - 1, left = std::floor(columns[y]) - 1;
      float down[4], across[4], *__restrict line = padded.data(), *__restrict target = out[n][y];
      cubic_weights(rows[y] - (top + 1), down), cubic_weights(columns[y] - (left + 1), across);
      const float* taps[4];
      for (int k = 0; k < 4; k++) taps[k] = in[n][std::clamp(top + k, 0, in_height - 1)];
      auto at = [&](int x) LAMBDA {
        return down[0] * taps[0][x] + down[1] * taps[1][x] + down[2] * taps[2][x] + down[3] * taps[3][x];
      };
      const int first = std::clamp(-left, 0, width + 3), last = std::clamp(in_width - left, first, width + 3);
      std::fill(line, line + first, at(0)), std::fill(line + last, line + width + 3, at(in_width - 1));
      for (int x = first; x < last; x++) line[x] = at(left + x);
      for (int x = 0; x < width; x++)
        target[x] = across[0] * line[x] + across[1] * line[x + 1] + across[2] * line[x + 2] + across[3] * line[x + 3];
    }
}

// Turns stored lines of any layout into floats, with GAP in their gaps. `steps` are in bytes. For
// each band and line, `extremes` gets the largest difference of two neighbours, and the largest size.
void rhopnn_take_lines(const char* source, const ptrdiff_t* steps, int type, float nodata, int bands, int height,
                       int width, Stack<float> out, float (*extremes)[2]) {
  // In the order of encoding.PIXEL_TYPES.
  constexpr decltype(&take_row<float>) BY_TYPE[] = {
      take_row<uint8_t>, take_row<int8_t>,   take_row<uint16_t>, take_row<int16_t>, take_row<uint32_t>,
      take_row<int32_t>, take_row<uint64_t>, take_row<int64_t>,  take_row<float>,   take_row<double>};
  const bool by_band = std::abs(steps[0]) > std::abs(steps[1]);  // as the source lies in memory
  for (int n = 0; n < bands * height; n++) {
    const int band = by_band ? n / height : n % bands, y = by_band ? n % height : n / bands;
    float* row = out[band][y];
    BY_TYPE[type](source + band * steps[0] + y * steps[1], steps[2], width, nodata, row);
    Vec jump{}, peak = magnitude(splat(row[0]));
    for (int x = 1; x < width; x += LANES) {
      const Vec value = load(row + x, width - x), step = magnitude(value - load(row + x - 1, width - x));
      jump = larger(jump, step < HUGE_VALUE ? step : Vec{}), peak = larger(peak, magnitude(value));
    }
    extremes[band * height + y][0] = largest(jump), extremes[band * height + y][1] = largest(peak);
  }
}
}
