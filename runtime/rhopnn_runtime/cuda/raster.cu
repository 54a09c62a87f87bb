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
extern "C" __global__ void filter_axis(const float* in, int in_pitch, const int* starts,
                                       const float* weights, int taps, int origin, int vertical,
                                       float* out, int height, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const long long k = vertical ? at.y : at.x, start = starts[k] - origin;
  const float* source = vertical ? in + start * in_pitch + at.x : in + at.y * in_pitch + start;
  const long long step = vertical ? in_pitch : 1;
  float sum = 0;
  for (int tap = 0; tap < taps; tap++) sum += weights[k * taps + tap] * source[tap * step];
  out[at.y * width + at.x] = sum;
}

// out[k] sums every `count`-th value from k on. Repeated, it sums an image in a fixed order.
extern "C" __global__ void partial_sums(const float* in, int in_pitch, int height, int width,
                                        float* out, int count) {
  const Place at(count);
  if (at.y > 0) return;
  double sum = 0;
  for (long long i = at.x; i < static_cast<long long>(height) * width; i += count)
    sum += in[i / width * in_pitch + i % width];
  out[at.x] = static_cast<float>(sum);
}

template <class T>
__device__ double put(void* pixels, long long index, double value) {
  return static_cast<double>(static_cast<T*>(pixels)[index] = static_cast<T>(value));
}

// Encoding.encode of level + scale * values. `stored` gets the result in the units of `values`, and
// 0 where invalid. With null `values`, every pixel becomes `fill`.
extern "C" __global__ void encode(const float* values, int values_pitch, const float* valid,
                                  int valid_pitch, double level, double scale, int type, double low,
                                  double high, double fill, int has_nodata, double below,
                                  double above, void* pixels, int pixels_pitch, float* stored,
                                  int stored_pitch, int height, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const float given = values ? values[at.y * values_pitch + at.x] : 0;
  const bool is_valid = values && valid[at.y * valid_pitch + at.x] > 0;
  double value = fill;
  if (is_valid) {
    const double exact = level + scale * given;
    value = fmin(fmax(type < FLOAT32 ? rint(exact) : exact, low), high);
    if (has_nodata && fabs(value - fill) < fabs(above - fill)) value = exact < fill ? below : above;
  }
  const long long i = at.y * pixels_pitch + at.x;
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
  if (!values) return;
  // Adding 0 * given carries a NaN on, which an integer type would hide.
  stored[at.y * stored_pitch + at.x] =
      (is_valid ? static_cast<float>((value - level) / scale) : 0) + 0 * given;
}
