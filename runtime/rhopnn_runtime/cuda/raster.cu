// The work around the network, so that a band stays on the device from upload to finished pixels.
//
// One thread makes one output value, on a 1-D grid. An image is a pointer and a pitch in elements.

// In the order of rhopnn_runtime/cuda/image.py.
enum { ADD, SUBTRACT, MULTIPLY, DIVIDE, AT_LEAST, ABSOLUTE, ASSIGN };
// In the order of encoding.PIXEL_TYPES.
enum { UINT8, INT8, UINT16, INT16, UINT32, INT32, UINT64, INT64, FLOAT32, FLOAT64 };

struct Place {
  long long y;
  int x;

  __device__ explicit Place(int width) {
    const long long index = static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
    y = index / width;
    x = static_cast<int>(index % width);
  }
};

// out = a (operation) b, where a null b stands for `number`.
extern "C" __global__ void elementwise(int operation, const float* a, int a_pitch, const float* b,
                                       int b_pitch, float number, float* out, int out_pitch,
                                       int height, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const float left = operation == ASSIGN ? 0 : a[at.y * a_pitch + at.x];
  const float right = b ? b[at.y * b_pitch + at.x] : number;
  float result = right;
  switch (operation) {
    case ADD: result = left + right; break;
    case SUBTRACT: result = left - right; break;
    case MULTIPLY: result = left * right; break;
    case DIVIDE: result = left / right; break;
    case AT_LEAST: result = left >= right; break;
    case ABSOLUTE: result = fabsf(left); break;
  }
  out[at.y * out_pitch + at.x] = result;
}

// One axis of a separable filter: output k is weights[k] times the inputs from starts[k] - origin on.
// The result is multiplied by `times`, unless that is null.
extern "C" __global__ void filter_axis(const float* in, int in_pitch, const int* starts,
                                       const float* weights, int taps, int origin, int vertical,
                                       const float* times, int times_pitch, float* out, int height,
                                       int width) {
  const Place at(width);
  if (at.y >= height) return;
  const long long k = vertical ? at.y : at.x, start = starts[k] - origin;
  const float* source = vertical ? in + start * in_pitch + at.x : in + at.y * in_pitch + start;
  const long long step = vertical ? in_pitch : 1;
  float sum = 0;
  for (int tap = 0; tap < taps; tap++) sum += weights[k * taps + tap] * source[tap * step];
  out[at.y * width + at.x] = times ? sum * times[at.y * times_pitch + at.x] : sum;
}

// The weight of a sample in a cubic B-spline, at a distance of up to 2.
__device__ inline float spline_weight(float distance) {
  const float outer = 2 - fabsf(distance), inner = fmaxf(outer - 1, 0);
  return (outer * outer * outer - 4 * inner * inner * inner) / 6;
}

// Its first and second derivatives by the distance.
__device__ inline float spline_slope(float distance) {
  const float outer = 2 - fabsf(distance), inner = fmaxf(outer - 1, 0);
  return (outer * outer - 4 * inner * inner) * (distance < 0 ? 0.5f : -0.5f);
}

__device__ inline float spline_bend(float distance) {
  const float outer = 2 - fabsf(distance);
  return outer - 4 * fmaxf(outer - 1, 0);
}

// As Gather in image/resampling.py. `positions` holds the rows, and below them the columns. `terms`
// is null, or holds five images one below the other.
extern "C" __global__ void gather(const float* in, int in_pitch, int in_height, int in_width,
                                  const float* positions, const float* terms, float* out,
                                  int height, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const float row = fminf(fmaxf(positions[at.y * width + at.x], -2), in_height + 1);
  const float column = fminf(fmaxf(positions[(at.y + height) * width + at.x], -2), in_width + 1);
  const int top = static_cast<int>(floorf(row)) - 1, left = static_cast<int>(floorf(column)) - 1;
  float sum = 0, by[5] = {};
  if (terms)
    for (int k = 0; k < 5; k++) by[k] = terms[(at.y + k * height) * width + at.x];
  for (int y = top; y < top + 4; y++) {
    const float* line = in + static_cast<long long>(min(max(y, 0), in_height - 1)) * in_pitch;
    float level = 0, slope = 0, bend = 0;
    for (int x = left; x < left + 4; x++) {
      const float value = line[min(max(x, 0), in_width - 1)];
      level += spline_weight(column - x) * value;
      slope += spline_slope(column - x) * value;
      bend += spline_bend(column - x) * value;
    }
    sum += spline_weight(row - y) * (level + by[1] * slope + by[3] * bend) +
           spline_slope(row - y) * (by[0] * level + by[4] * slope) +
           spline_bend(row - y) * by[2] * level;
  }
  out[at.y * width + at.x] = sum;
}

// As Curve in image/curves.py. `bands` holds the addresses of images without padding between their rows.
extern "C" __global__ void curve(const float* const* bands, int count, const float* table, int steps,
                                 float* out, int height, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const long long index = at.y * width + at.x;
  float total = 0;
  for (int step = 0; step <= steps; step++) {
    const float* row = table + step * (count + 2);
    float along = row[count];
    for (int band = 0; band < count; band++) along += row[band] * bands[band][index];
    total += step < steps ? row[count + 1] * along / sqrtf(1 + along * along) : along;
  }
  out[index] = total;
}

// Up to eight weighted images without padding between their rows. A null image is left out. Each bit
// of `packed` says that an image holds 16-bit integers, and not floats.
#define WEIGHTED_IMAGES                                                                             \
  const void *i0, float w0, const void *i1, float w1, const void *i2, float w2, const void *i3,     \
      float w3, const void *i4, float w4, const void *i5, float w5, const void *i6, float w6,       \
      const void *i7, float w7, int packed
#define ADD_ONE(sum, k, index) sum = add(sum, i##k, w##k, packed >> k & 1, index)
#define ADD_WEIGHTED(sum, index)                                                                    \
  ADD_ONE(sum, 0, index), ADD_ONE(sum, 1, index), ADD_ONE(sum, 2, index), ADD_ONE(sum, 3, index),   \
      ADD_ONE(sum, 4, index), ADD_ONE(sum, 5, index), ADD_ONE(sum, 6, index), ADD_ONE(sum, 7, index)

__device__ inline float add(float sum, const void* image, float weight, bool is_packed, long long index) {
  if (!image) return sum;
  return sum + weight * (is_packed ? static_cast<const short*>(image)[index]
                                   : static_cast<const float*>(image)[index]);
}

extern "C" __global__ void mix(WEIGHTED_IMAGES, float* out, int height, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const long long index = at.y * width + at.x;
  float sum = 0;
  ADD_WEIGHTED(sum, index);
  out[index] = sum;
}

// out[k] sums every `count`-th value from k on, or its size, weighted by `times` unless that is
// null. The host adds those sums up, always in the same order.
extern "C" __global__ void partial_sums(const float* in, int in_pitch, int height, int width,
                                        const float* times, int times_pitch, int sizes, float* out,
                                        int count) {
  const Place at(count);
  if (at.y > 0) return;
  // A Jetson is slow in double precision, so this is Kahan's sum. A band has under 2^31 pixels.
  float sum = 0, lost = 0;
  for (unsigned i = at.x; i < static_cast<unsigned>(height) * width; i += count) {
    const long long y = i / width, x = i % width;
    const float value = sizes ? fabsf(in[y * in_pitch + x]) : in[y * in_pitch + x];
    const float term = (times ? value * times[y * times_pitch + x] : value) - lost, next = sum + term;
    lost = (next - sum) - term;
    sum = next;
  }
  out[at.x] = sum;
}

template <class T>
__device__ double put(void* pixels, long long index, double value) {
  return static_cast<double>(static_cast<T*>(pixels)[index] = static_cast<T>(value));
}

__device__ inline double put_as(int type, void* pixels, long long i, double value) {
  switch (type) {
    case UINT8: value = put<unsigned char>(pixels, i, value); break;
    case INT8: value = put<signed char>(pixels, i, value); break;
    case UINT16: value = put<unsigned short>(pixels, i, value); break;
    case INT16: value = put<short>(pixels, i, value); break;
    case UINT32: value = put<unsigned int>(pixels, i, value); break;
    case INT32: value = put<int>(pixels, i, value); break;
    case UINT64: value = put<unsigned long long>(pixels, i, value); break;
    case INT64: value = put<long long>(pixels, i, value); break;
    case FLOAT32: value = put<float>(pixels, i, value); break;
    case FLOAT64: value = put<double>(pixels, i, value); break;
  }
  return value;
}

// One pass for each output pixel: interpolates down the columns of `across`, which was already
// interpolated along its rows, adds the details, and stores level + scale * that as Encoding does.
// `stored` gets the rounded result in the units of `across`, and 0 where invalid. `clipped` counts,
// for each row from `first` to before `last`, the pixels beyond the range of the type.
extern "C" __global__ void render(const float* across, const int* starts, const float* weights,
                                  int taps, WEIGHTED_IMAGES, const float* valid, double level,
                                  double scale, int type, double low, double high, double fill,
                                  double below, double above, double near, double clipped_below,
                                  void* pixels, float* stored, float* clipped, int first, int last,
                                  int height, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const long long i = at.y * width + at.x;
  const bool is_valid = valid[i] > 0;
  float given = 0;
  double value = fill;
  if (is_valid) {
    const float* source = across + static_cast<long long>(starts[at.y]) * width + at.x;
    for (int tap = 0; tap < taps; tap++) given += weights[at.y * taps + tap] * source[tap * width];
    ADD_WEIGHTED(given, i);
    const double exact = level + scale * given;
    const double rounded = type < FLOAT32 ? rint(exact) : exact;
    value = fmin(fmax(rounded, low), high);
    const bool is_counted = at.y >= first && at.y < last;
    if (is_counted && (rounded < clipped_below || rounded > high)) atomicAdd(clipped + at.y, 1.0f);
    if (fabs(value - fill) < near) value = exact < fill ? below : above;
  }
  value = put_as(type, pixels, i, value);
  // Adding 0 * given carries a NaN on, which an integer type would hide.
  stored[i] = (is_valid ? static_cast<float>((value - level) / scale) : 0) + 0 * given;
}
