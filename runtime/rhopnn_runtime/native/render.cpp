// image/mixture.py in one pass. A tile is interpolated, mixed, rounded and measured while it is
// in the cache, so that only the finished pixels go out to memory.

#include <algorithm>
#include <cstdint>

#include "kernels.hpp"

// As _Tile in image/mixture.py. All but `pixels` and `reduced` cover the tile with its margin.
struct Tile {
  int height, width, top, left, inner_height, inner_width;
  View<const float> smooth;  // on the coarse grid
  const Plan *up_rows, *up_columns, *down_rows, *down_columns;
  const void* details;  // views of floats, or of 16-bit integers if `packed`
  const float* weights;
  int count, packed;
  View<const float> valid, guide;  // `valid` is null if every pixel is, and nothing is correlated
  const Encoding* encoding;
  int type, pixel_bytes, window, first_correlated, correlated_rows;
  float floor_band, floor_guide;
  View<char> pixels;  // null if they are only measured
  View<float> reduced;
  double correlation, clipped;  // results: the sum of |rho|, and a count of pixels
};

namespace {

INLINE Vec widened(const float* source) { return load(source); }

INLINE Vec widened(const int16_t* source) {
#if defined(__AVX512F__)
  return _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(source))));
#elif defined(__AVX2__)
  return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(source))));
#else
  return Vec{float(source[0]), float(source[1]), float(source[2]), float(source[3])};
#endif
}

template <class T, int COUNT>
void add_rows(const View<const T>* images, const float* weights, int y, int width, float* sum) {
  const T* rows[COUNT];
  float factors[COUNT];
  ptrdiff_t ahead[COUNT];
  for (int k = 0; k < COUNT; k++) rows[k] = images[k][y], factors[k] = weights[k], ahead[k] = images[k].pitch;
  int x = 0;
  for (; x + LANES <= width; x += LANES) {
    Vec total = load(sum + x);
    UNROLL for (int k = 0; k < COUNT; k++) {
      prefetch(rows[k] + x + ahead[k]);
      total += factors[k] * widened(rows[k] + x);
    }
    store(sum + x, total);
  }
  for (; x < width; x++)
    for (int k = 0; k < COUNT; k++) sum[x] += factors[k] * rows[k][x];
}

template <class T>
void add_row(const void* images, const float* weights, int count, int y, int width, float* sum) {
  constexpr decltype(&add_rows<T, 1>) BY_COUNT[] = {add_rows<T, 1>, add_rows<T, 2>, add_rows<T, 3>, add_rows<T, 4>};
  for (int k = 0; k < count; k += 4)
    BY_COUNT[std::min(count - k, 4) - 1](static_cast<const View<const T>*>(images) + k, weights + k, y, width, sum);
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

// The sum of |rho| over the tile's correlated rows.
double correlate(const Tile& tile, View<const float> stored) {
  const int first = tile.top + tile.first_correlated, top = std::max(first - tile.window, 0);
  const int height = std::min(first + tile.correlated_rows + tile.window, tile.height) - top;
  thread_local std::vector<Aligned> scratch;
  scratch.resize(std::max(scratch.size(), size_t(height) * stored.pitch / LANES));
  const View<float> rho{floats(scratch, 0), stored.pitch};
  const auto band = stored.from(top, 0), guide = tile.guide.from(top, 0), valid = tile.valid.from(top, 0);
  const auto [y, x] = first_valid(valid, height, tile.width);
  rhopnn_correlation(band, guide, valid, height, tile.width, tile.window, band[y][x], guide[y][x],
                     tile.floor_band, tile.floor_guide, false, rho);
  return sum_of_magnitudes(rho.from(first - top, tile.left).read_only(), tile.correlated_rows, tile.inner_width);
}

}  // namespace

void rhopnn_add_weighted(const View<const float>* images, const float* weights, int count, int height,
                         int width, View<float> sum) {
  for (int y = 0; y < height; y++) add_row<float>(images, weights, count, y, width, sum[y]);
}

extern "C" void rhopnn_render_tile(Tile* given) {
  Tile& tile = *given;
  const int height = tile.height, width = tile.width, pitch = ceil_div(width, LANES) * LANES;
  const size_t plane = size_t(height) * pitch / LANES;
  thread_local std::vector<Aligned> scratch;
  scratch.resize(std::max(scratch.size(), plane + 2 * pitch / LANES));
  const View<float> values{floats(scratch, 0), pitch};
  void* const unused = floats(scratch, plane);  // a row of pixels of up to 8 bytes
  const auto add = tile.packed ? add_row<int16_t> : add_row<float>;
  const Encoder encode = encoder(tile.type, tile.packed);

  rhopnn_filter(tile.smooth, tile.up_rows, tile.up_columns, {}, values);
  const int top = tile.top, left = tile.left, right = left + tile.inner_width;
  for (int y = 0; y < height; y++) {
    add(tile.details, tile.weights, tile.count, y, width, values[y]);
    auto store_span = [&](int first, int last, void* pixels) {
      const float* valid = tile.valid.first ? tile.valid[y] + first : nullptr;
      return encode(values[y] + first, valid, last - first, *tile.encoding, pixels, values[y] + first);
    };
    if (tile.valid.first) prefetch(tile.valid[y + 1], width);
    // The margin is rounded only for the correlation. Its pixels belong to other tiles.
    if (y < top || y >= top + tile.inner_height) {
      store_span(0, width, unused);
      continue;
    }
    const ptrdiff_t row_bytes = tile.pixels.pitch * tile.pixel_bytes;
    char* const row = tile.pixels.first ? tile.pixels.first + (y - top) * row_bytes : nullptr;
    if (row) prefetch(row + row_bytes, tile.inner_width * tile.pixel_bytes);
    tile.clipped += store_span(left, right, row ? row : unused);
    if (left) store_span(0, left, unused);
    if (right < width) store_span(right, width, unused);
  }

  if (tile.reduced.first)
    rhopnn_filter(values.from(top, left).read_only(), tile.down_rows, tile.down_columns, {}, tile.reduced);
  if (tile.window) tile.correlation = correlate(tile, values.read_only());
}
