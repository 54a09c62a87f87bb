// A stream's last step, which is `rendered` in method/bands.py, and then the rounding. All bands of a
// small block of ground are made while that block's components are in the cache.

#include <algorithm>
#include <cstdint>

#if defined(__SSE2__)
#include <emmintrin.h>
#endif

#include "kernels.hpp"

// As native.Band in Python.
struct Band {
  View<const float> rest, lowest;  // on the HS grid; `lowest` is null if it is `floor` everywhere
  const float* mixing;
  char* pixels;
  float floor;
};

// As native.Column in Python: a range of the output's columns, for bands that share a geometry.
struct Column {
  const Band* bands;
  const View<const float>* components;
  const Plan* across;
  const int *starts, *nearest_rows, *nearest_columns;
  const float* weights;      // for each row, of the `taps` rows of the rest from its start on
  View<const float> hidden;  // huge where the guide has a gap, or null
  const Encoding* encoding;
  ptrdiff_t row_bytes;
  int band_count, count, taps, height, left, width, type, pixel_bytes;
};

namespace {

constexpr int TALL = 24, TOGETHER = 4;       // rows in a block, and bands that share each load
constexpr int VECTORS = LANES == 8 ? 2 : 4;  // AVX2 has too few registers for more
constexpr int RUN = VECTORS * LANES;
enum { UINT16 = 2, INT16 = 3, FLOAT32 = 8 };  // in encoding.PIXEL_TYPES

typedef int32_t Whole __attribute__((vector_size(4 * LANES)));
typedef uint16_t Short __attribute__((vector_size(2 * LANES)));

using ::store;

// After adding 1.5 * 2^23, a float's lowest bits are its value, rounded to even.
INLINE void store(uint16_t* target, Vec value) {
  const Short bits = __builtin_convertvector(Whole(value + 12582912.0f), Short);
  std::memcpy(target, &bits, sizeof bits);
}

// The output is far larger than the cache, so it is written past it.
INLINE void write_out(char* target, const char* source, int bytes) {
  int done = 0;
#if defined(__SSE2__)
  if (reinterpret_cast<uintptr_t>(target) % 16 == 0)
    for (; done + 16 <= bytes; done += 16)
      _mm_stream_si128(reinterpret_cast<__m128i*>(target + done), *reinterpret_cast<const __m128i*>(source + done));
#endif
  if (done < bytes) std::memcpy(target + done, source + done, bytes - done);
}

// The range that a band is clipped to. It is plain if no value within it could read as nodata.
struct Range {
  float low, high;
  bool is_plain;
};

Range range_of(const Column& column, float floor) {
  const Encoding& to = *column.encoding;
  double low = std::max<double>(to.low, floor), high = to.high;
  if (to.near > 0 && std::fabs(low - to.fill) < to.near) low = to.above;
  if (to.near > 0 && std::fabs(high - to.fill) < to.near) high = to.below;
  const bool has_kernel = column.type == UINT16 || column.type == INT16 || column.type == FLOAT32;
  if (!has_kernel) return {0, 0, false};
  return {float(low), float(high), !(to.near > 0 && low < to.fill && to.fill < high)};
}

// One row of TOGETHER bands. `block` holds each run of pixels with all of its components.
template <class T>
void mix_row(const float* block, int count, const float* mixing, View<const float> rest, ptrdiff_t plane,
             const float* weights, int taps, const Range* ranges, int width, View<float> out) {
  for (int x = 0; x < width; x += RUN) {
    Vec sums[TOGETHER][VECTORS] = {};
    for (int tap = 0; tap < taps; tap++)
      UNROLL for (int b = 0; b < TOGETHER; b++)
        UNROLL for (int v = 0; v < VECTORS; v++) sums[b][v] += weights[tap] * load(rest[tap] + b * plane + x + v * LANES);
    for (int k = 0; k < count; k++, block += RUN)
      UNROLL for (int v = 0; v < VECTORS; v++) {
        const Vec value = load(block + v * LANES);
        UNROLL for (int b = 0; b < TOGETHER; b++) sums[b][v] += mixing[k * TOGETHER + b] * value;
      }
    UNROLL for (int b = 0; b < TOGETHER; b++)
      UNROLL for (int v = 0; v < VECTORS; v++)
        store(reinterpret_cast<T*>(out[b]) + x + v * LANES,
              smaller(larger(sums[b][v], splat(ranges[b].low)), splat(ranges[b].high)));
  }
}

// Whether all of a band's pixels in these rows have its usual floor, and none is a gap.
bool is_even(const Column& column, const Band& band, int top, int bottom) {
  const int first = column.nearest_columns[column.left], last = column.nearest_columns[column.left + column.width - 1];
  for (int y = column.nearest_rows[top]; band.lowest.first && y <= column.nearest_rows[bottom - 1]; y++)
    if (std::count(band.lowest[y] + first, band.lowest[y] + last + 1, band.floor) <= last - first) return false;
  return true;
}

// Stores a row with gaps, with floors that differ, or of a rare type.
void store_with_care(const Column& column, const Band& band, int y, float* values, float* valid, char* target) {
  const float* lowest = band.lowest.first ? band.lowest[column.nearest_rows[y]] : nullptr;
  const float* hidden = column.hidden.first ? column.hidden[y] + column.left : nullptr;
  for (int x = 0; x < column.width; x++) {
    const float least = lowest ? lowest[column.nearest_columns[column.left + x]] : band.floor;
    valid[x] = least < HUGE_VALUE && !(hidden && hidden[x] >= HUGE_VALUE);
    values[x] = valid[x] ? std::max(values[x], least) : 0;
  }
  encoder(column.type, true)(values, valid, column.width, *column.encoding, target, values);
}

}  // namespace

extern "C" void rhopnn_render_bands(const Column* given) {
  const Column column = *given;
  const int count = column.count, width = column.width, pitch = ceil_div(width, RUN) * RUN;
  const int deepest = TALL + column.taps;  // rows of the rest under a block, at a ratio of 1
  thread_local std::vector<Aligned> scratch;
  scratch.assign(size_t(TALL * count + TOGETHER * deepest + TOGETHER + 1) * pitch / LANES, Aligned{});
  const View<float> block{floats(scratch, 0), count * pitch}, rest{block[TALL], pitch};
  const View<float> rows = rest.from(TOGETHER * deepest, 0);
  std::vector<float> mixing(count * TOGETHER);
  const int from = std::max(column.nearest_columns[column.left] - 2, 0);
  const int reach = column.nearest_columns[column.left + width - 1] + 2 + LANES - from;

  for (int top = 0; top < column.height; top += TALL) {
    const int bottom = std::min(top + TALL, column.height);
    const auto [least, most] = std::minmax_element(column.starts + top, column.starts + bottom);
    const int first = *least, depth = *most + column.taps - first;
    bool is_hidden = false;
    for (int y = top; y < bottom; y++) {
      for (int k = 0; k < count; k++)
        for (int x = 0; x < width; x += LANES)
          store(block[y - top] + (x / RUN * count + k) * RUN + x % RUN,
                load(column.components[k][y] + column.left + x, width - x));
      for (int x = 0; column.hidden.first && x < width; x++) is_hidden |= column.hidden[y][column.left + x] >= HUGE_VALUE;
    }
    for (int done = 0; done < column.band_count; done += TOGETHER) {
      const Band* bands = column.bands + done;
      const int together = std::min(TOGETHER, column.band_count - done);
      Range ranges[TOGETHER] = {};
      bool is_plain = !is_hidden;
      for (int b = 0; b < together; b++) {
        filter_rows(bands[b].rest.from(first, 0), column.across, depth, rest.from(b * depth, 0));
        for (int k = 0; k < count; k++) mixing[k * TOGETHER + b] = bands[b].mixing[k];
        ranges[b] = range_of(column, bands[b].floor);
        is_plain = is_plain && ranges[b].is_plain && is_even(column, bands[b], top, bottom);
      }
      if (!is_plain) std::fill_n(ranges, TOGETHER, Range{-HUGE_VALUE, HUGE_VALUE, false});
      const auto mix = is_plain && column.type != FLOAT32 ? mix_row<uint16_t> : mix_row<float>;
      // The next bands' rest lies in short rows far apart, which the CPU cannot see coming.
      int ahead = 0;
      const int coming = std::clamp(column.band_count - done - TOGETHER, 0, TOGETHER) * depth;
      for (int y = top; y < bottom; y++) {
        for (; ahead < coming * (y + 1 - top) / (bottom - top); ahead++)
          prefetch(bands[TOGETHER + ahead / depth].rest[first + ahead % depth] + from, reach);
        mix(block[y - top], count, mixing.data(), rest.from(column.starts[y] - first, 0).read_only(), depth * pitch,
            column.weights + y * column.taps, column.taps, ranges, width, rows);
        for (int b = 0; b < together; b++) {
          char* target = bands[b].pixels + y * column.row_bytes;
          if (is_plain)
            write_out(target, reinterpret_cast<const char*>(rows[b]), width * column.pixel_bytes);
          else
            store_with_care(column, bands[b], y, rows[b], rows[TOGETHER], target);
        }
      }
    }
  }
#if defined(__SSE2__)
  _mm_sfence();
#endif
}
