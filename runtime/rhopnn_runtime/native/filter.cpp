// image/filters.py in float32. Each axis is a banded matrix product, in small dense blocks.

#include <algorithm>
#include <vector>

#include "kernels.hpp"

// Output i is `taps` weights, from weights[i * taps] on, times the inputs from starts[i] on.
struct Axis {
  const int* starts;
  const float* weights;
  int taps, outputs;
};

namespace {

constexpr int ROWS = 8;                        // that are summed at once, in registers
constexpr int AT_ONCE = LANES == 16 ? 2 : 1;   // vectors a row: AVX-512 has twice the registers
constexpr int STRIP = 32 * ROWS;               // output rows that share one intermediate image
constexpr int AHEAD = 96;                      // floats that a large input is prefetched by

struct Span {
  int first, count;
};

Span inputs_of(const Axis& axis, int output, int count) {
  const int* starts = axis.starts + output;
  const auto [low, high] = std::minmax_element(starts, starts + std::min(count, axis.outputs - output));
  return {*low, *high - *low + axis.taps};
}

// An axis's weights as one dense [input][output] block for each group of SIZE outputs.
template <int SIZE>
struct Blocks {
  std::vector<Span> spans;
  std::vector<Aligned> values;
  int pitch = 0;

  explicit Blocks(const Axis& axis) {
    for (int output = 0; output < axis.outputs; output += SIZE) {
      spans.push_back(inputs_of(axis, output, SIZE));
      pitch = std::max(pitch, ceil_div(spans.back().count * SIZE, LANES));
    }
    values.resize(spans.size() * pitch);
    for (int output = 0; output < axis.outputs; output++) {
      const int skipped = axis.starts[output] - spans[output / SIZE].first;
      float* column = floats(values, output / SIZE * pitch) + skipped * SIZE + output % SIZE;
      const float* weights = axis.weights + size_t(output) * axis.taps;
      for (int tap = 0; tap < axis.taps; tap++) column[tap * SIZE] = weights[tap];
    }
  }

  const float* at(int group) const { return reinterpret_cast<const float*>(&values[group * pitch]); }
};

// Filters along `height` rows. Column 0 of `in` is input `origin`.
void along_rows(const Blocks<LANES>& blocks, View<const float> in, int origin, int height, int width,
                View<float> out) {
  for (int y = 0; y < height; y += ROWS) {
    const float* rows[ROWS];
    for (int r = 0; r < ROWS; r++) rows[r] = in[std::min(y + r, height - 1)];
    for (int x = 0; x < width; x += LANES) {
      const auto [first, count] = blocks.spans[x / LANES];
      const float* weights = blocks.at(x / LANES);
      Vec sums[ROWS] = {};
      for (int k = 0; k < count; k++)
        UNROLL for (int r = 0; r < ROWS; r++)
          sums[r] += rows[r][first - origin + k] * load(weights + k * LANES);
      UNROLL for (int r = 0; r < ROWS; r++)
        if (y + r < height) store(out[y + r] + x, sums[r], width - x);
    }
  }
}

// Filters down `width` columns, for one group of output rows. Row 0 of `in` is its first input.
struct Group {
  const float* weights;
  int depth, height, width;
  View<const float> in, times;
  View<float> out;
  View<const float> plus{};
  float sign = 1;

  template <int VECTORS, bool WHOLE>
  INLINE void columns(int x) const {
    const int count = WHOLE ? LANES : width - x;
    Vec sums[ROWS][VECTORS] = {};
    for (int k = 0; k < depth; k++)
      UNROLL for (int v = 0; v < VECTORS; v++) {
        const float* source = in[k] + x + v * LANES;
        prefetch(source + AHEAD);
        const Vec value = load(source, count);
        UNROLL for (int r = 0; r < ROWS; r++) sums[r][v] += weights[k * ROWS + r] * value;
      }
    UNROLL for (int r = 0; r < ROWS; r++)
      UNROLL for (int v = 0; v < VECTORS; v++) {
        const int at = x + v * LANES;
        if (r >= height) continue;
        if (times.first) {
          prefetch(times[r + ROWS] + at);
          sums[r][v] *= load(times[r] + at, count);
        }
        if (plus.first) sums[r][v] = load(plus[r] + at, count) + sign * sums[r][v];
        prefetch(out[r + ROWS] + at);
        store(out[r] + at, sums[r][v], count);
      }
  }
};

void down_columns(const Group group) {
  int x = 0;
  for (; x + AT_ONCE * LANES <= group.width; x += AT_ONCE * LANES) group.columns<AT_ONCE, true>(x);
  for (; x + LANES <= group.width; x += LANES) group.columns<1, true>(x);
  if (x < group.width) group.columns<1, false>(x);
}

}  // namespace

// The dense blocks are the same for every image, so they are built once. A plan serves one
// direction, and the other's blocks stay empty. The caller keeps the axis's arrays alive.
struct Plan {
  Axis axis;
  Blocks<ROWS> vertical;
  Blocks<LANES> horizontal;
};

extern "C" Plan* rhopnn_plan_new(const int* starts, const float* weights, int taps, int outputs,
                                 int vertical) {
  const Axis axis{starts, weights, taps, outputs}, none{};
  return new Plan{axis, Blocks<ROWS>(vertical ? axis : none), Blocks<LANES>(vertical ? none : axis)};
}

extern "C" void rhopnn_plan_free(Plan* plan) { delete plan; }

void filter_rows(View<const float> in, const Plan* columns, int height, View<float> out) {
  along_rows(columns->horizontal, in, 0, height, ceil_div(columns->axis.outputs, LANES) * LANES, out);
}

// out = plus + sign * times * the filtered image. `times` and `plus` may each be null.
static void filter(View<const float> in, const Plan* row_plan, const Plan* column_plan,
                   View<const float> times, View<const float> plus, float sign, View<float> out) {
  const Axis &rows = row_plan->axis, &columns = column_plan->axis;
  const auto& vertical = row_plan->vertical;
  const auto& horizontal = column_plan->horizontal;
  const int height = rows.outputs, width = columns.outputs;
  thread_local std::vector<Aligned> lines;
  // A reduction goes down the columns first, which leaves few rows for the slower direction.
  if (!times.first && !plus.first && inputs_of(rows, 0, height).count > 2 * height) {
    const auto [left, count] = inputs_of(columns, 0, width);
    const int padded = ceil_div(count, LANES) * LANES;
    lines.resize(ROWS * padded / LANES);
    const View<float> between{floats(lines, 0), padded};
    for (int y = 0; y < height; y += ROWS) {
      const auto [first, depth] = vertical.spans[y / ROWS];
      down_columns({vertical.at(y / ROWS), depth, ROWS, count, in.from(first, left), {}, between});
      along_rows(horizontal, between.read_only(), left, std::min(ROWS, height - y), width, out.from(y, 0));
    }
    return;
  }
  const int padded = ceil_div(width, LANES) * LANES;
  for (int top = 0; top < height; top += STRIP) {
    const Span strip = inputs_of(rows, top, STRIP);
    lines.resize(size_t(strip.count) * padded / LANES);
    const View<float> between{floats(lines, 0), padded};
    along_rows(horizontal, in.from(strip.first, 0), 0, strip.count, padded, between);
    for (int y = top; y < std::min(top + STRIP, height); y += ROWS) {
      const auto [first, depth] = vertical.spans[y / ROWS];
      const View<const float> source = between.from(first - strip.first, 0).read_only();
      down_columns({vertical.at(y / ROWS), depth, height - y, width, source, times.from(y, 0), out.from(y, 0),
                    plus.from(y, 0), sign});
    }
  }
}

void rhopnn_filter(View<const float> in, const Plan* rows, const Plan* columns, View<const float> times,
                   View<float> out) {
  filter(in, rows, columns, times, {}, 1, out);
}

extern "C" void rhopnn_filter_stack(Stack<const float> in, int count, const Plan* rows, const Plan* columns,
                                    Stack<const float> times, Stack<const float> plus, float sign,
                                    Stack<float> out) {
  for (int n = 0; n < count; n++) filter(in[n], rows, columns, times[n], plus[n], sign, out[n]);
}
