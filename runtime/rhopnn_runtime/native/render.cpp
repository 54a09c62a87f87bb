// fusion/rendering.py in one pass. A tile is interpolated, mixed, rounded and measured while it is
// in the cache, so that only the finished pixels go out to memory.

#include <algorithm>

#include "kernels.hpp"

// As native.Tile in Python. All but `pixels` and `reduced` cover the tile with its margin.
struct Tile {
  int height, width, top, left, inner_height, inner_width;
  View<const float> smooth;  // at HS resolution
  const Plan *up_rows, *up_columns, *down_rows, *down_columns;
  const View<const float>* details;
  const float* weights;
  int count;
  View<const float> valid, guide;
  const Encoding* encoding;
  int type, window;
  float floor_band, floor_guide;
  View<char> pixels;
  View<float> reduced;
  double correlation, clipped;  // results: the sum of |rho|, and a count of pixels
};

namespace {

template <int COUNT>
void add_rows(const View<const float>* images, const float* weights, int y, int width, float* sum) {
  const float* rows[COUNT];
  float factors[COUNT];
  for (int k = 0; k < COUNT; k++) rows[k] = images[k][y], factors[k] = weights[k];
  int x = 0;
  for (; x + LANES <= width; x += LANES) {
    Vec total = load(sum + x);
    UNROLL for (int k = 0; k < COUNT; k++) {
      prefetch(rows[k] + x + images[k].pitch);
      total += factors[k] * load(rows[k] + x);
    }
    store(sum + x, total);
  }
  for (; x < width; x++)
    for (int k = 0; k < COUNT; k++) sum[x] += factors[k] * rows[k][x];
}

double sum_of_magnitudes(View<const float> image, int height, int width) {
  double total = 0;
  for (int y = 0; y < height; y++) {
    const float* row = image[y];
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int x = 0; x < width; x++) sum += std::fabs(row[x]);
    total += sum;
  }
  return total;
}

// The correlation subtracts a typical value first, which keeps its precision on bright ground.
std::pair<int, int> first_valid(View<const float> valid, int height, int width) {
  for (int y = 0; y < height; y++)
    for (int x = 0; x < width; x++)
      if (valid[y][x] > 0) return {y, x};
  return {0, 0};
}

}  // namespace

void rhopnn_add_weighted(const View<const float>* images, const float* weights, int count, int height,
                         int width, View<float> sum) {
  constexpr decltype(&add_rows<1>) BY_COUNT[] = {add_rows<1>, add_rows<2>, add_rows<3>, add_rows<4>};
  for (int y = 0; y < height; y++)
    for (int k = 0; k < count; k += 4)
      BY_COUNT[std::min(count - k, 4) - 1](images + k, weights + k, y, width, sum[y]);
}

extern "C" void rhopnn_render(Tile* given) {
  Tile& tile = *given;
  const int height = tile.height, width = tile.width, pitch = ceil_div(width, LANES) * LANES;
  const size_t plane = size_t(height) * pitch / LANES;
  thread_local std::vector<Aligned> scratch;
  scratch.resize(std::max(scratch.size(), 2 * plane + pitch));
  const View<float> values{floats(scratch, 0), pitch}, stored{floats(scratch, plane), pitch};
  const View<char> unused{reinterpret_cast<char*>(floats(scratch, 2 * plane)), 0};

  rhopnn_filter(tile.smooth, tile.up_rows, tile.up_columns, {}, values);
  rhopnn_add_weighted(tile.details, tile.weights, tile.count, height, width, values);

  auto encode = [&](int y, int x, int rows, int columns, View<char> pixels) {
    return rhopnn_encode(values.from(y, x).read_only(), tile.valid.from(y, x), rows, columns,
                         tile.encoding, tile.type, pixels, stored.from(y, x));
  };
  const int top = tile.top, left = tile.left, rows = tile.inner_height, columns = tile.inner_width;
  tile.clipped = encode(top, left, rows, columns, tile.pixels);
  // The margin is rounded only for the correlation. Its pixels belong to other tiles.
  encode(0, 0, top, width, unused);
  encode(top + rows, 0, height - top - rows, width, unused);
  encode(top, 0, rows, left, unused);
  encode(top, left + columns, rows, width - left - columns, unused);

  if (tile.reduced.first)
    rhopnn_filter(stored.from(top, left).read_only(), tile.down_rows, tile.down_columns, {}, tile.reduced);
  if (!tile.window) return;
  const auto [y, x] = first_valid(tile.valid, height, width);
  rhopnn_correlation(stored.read_only(), tile.guide, tile.valid, height, width, tile.window, stored[y][x],
                     tile.guide[y][x], tile.floor_band, tile.floor_guide, false, values);
  tile.correlation = sum_of_magnitudes(values.from(top, left).read_only(), rows, columns);
}
