// The network's middle layer with its gradients, for tuning. Images are [image][y][x][channel].

#include "spectra.hpp"

namespace {

struct Blocks {
  int images, height, width;  // of the input

  int across() const { return ceil_div(width - KERNEL + 1, STEP); }
  int per_image() const { return across() * ceil_div(height - KERNEL + 1, STEP); }
  int count() const { return images * per_image(); }
  int pairs() const { return ceil_div(count(), 2); }
};

// One group of channels of an image stack, seen from the corner of one block.
struct Window {
  float* corner = nullptr;
  int rows = 0, columns = 0, channels = 0, width = 0;

  // The stack is `shrink` pixels smaller than the layer's input.
  Window(const Blocks& blocks, const float* stack, int channels_, int shrink, int block, int group) {
    if (block >= blocks.count()) return;
    const int height = blocks.height - shrink, place = block % blocks.per_image();
    const int top = place / blocks.across() * STEP, left = place % blocks.across() * STEP;
    channels = channels_;
    width = blocks.width - shrink;
    rows = std::min(BLOCK - shrink, height - top);
    columns = std::min(BLOCK - shrink, width - left);
    const size_t pixel = (size_t(block / blocks.per_image()) * height + top) * width + left;
    corner = const_cast<float*>(stack) + pixel * channels + group * LANES;
  }

  bool holds(int y, int x) const { return y < rows && x < columns; }
  float* at(int y, int x) const { return corner + (size_t(y) * width + x) * channels; }
  Vec value(int y, int x) const { return holds(y, x) ? load(at(y, x)) : Vec{}; }
};

void transform(const Blocks& blocks, const float* stack, int channels, int shrink, Plane* planes) {
  const int groups = channels / LANES;
#pragma omp parallel for
  for (int index = 0; index < blocks.pairs() * groups; index++) {
    const Window re(blocks, stack, channels, shrink, index / groups * 2, index % groups);
    const Window im(blocks, stack, channels, shrink, index / groups * 2 + 1, index % groups);
    for (int y = 0; y < BLOCK; y++) {
      Complex line[BLOCK];
      for (int x = 0; x < BLOCK; x++) line[x] = {re.value(y, x), im.value(y, x)};
      fft<BLOCK, FORWARD>(line, planes[index].at[y]);
    }
    transform_columns(planes[index]);
  }
}

// Adds one plane, transformed back, to the stack.
void add_back(const Blocks& blocks, Plane& plane, float* stack, int channels, int shrink, int pair,
              int group) {
  const Window re(blocks, stack, channels, shrink, 2 * pair, group);
  const Window im(blocks, stack, channels, shrink, 2 * pair + 1, group);
  invert_columns<BLOCK>(plane, plane);
  for (int y = 0; y < std::max(re.rows, im.rows); y++) {
    Complex line[BLOCK];
    fft<BLOCK, INVERSE>(plane.at[y], line);
    for (int x = 0; x < BLOCK; x++) {
      if (re.holds(y, x)) store(re.at(y, x), load(re.at(y, x)) + line[x].re);
      if (im.holds(y, x)) store(im.at(y, x), load(im.at(y, x)) + line[x].im);
    }
  }
}

// The weights' gradient from its spectrum, for one input channel.
void gradient_taps(const Mixing<WIDE, NARROW>& spectrum, int from, float* gradient) {
  for (int group = 0; group < NARROW_GROUPS; group++) {
    Complex rows[BLOCK][KERNEL + 2] = {}, line[BLOCK];
    for (int y = 0; y <= BLOCK / 2; y++) {
      for (int x = 0; x < BLOCK; x++) line[x] = spectrum.at(y * BLOCK + x)[from * NARROW_GROUPS + group];
      fft<BLOCK, FORWARD, 1, 1, KERNEL>(line, rows[y]);
    }
    for (int x = 0; x < KERNEL; x++) {
      fft<BLOCK, FORWARD, KERNEL + 2, 1, KERNEL>(&rows[0][x], line);
      for (int y = 0; y < KERNEL; y++)
        for (int lane = 0; lane < LANES; lane++)
          gradient[((group * LANES + lane) * WIDE + from) * TAPS + y * KERNEL + x] =
              line[y].re[lane] / (BLOCK * BLOCK);
    }
  }
}

// Holds the spectra between a forward pass and its backward pass.
struct Layer {
  Blocks blocks;
  Mixing<WIDE, NARROW> mixing;
  Buffer<Plane> wide, narrow;
};

// At one frequency: turns the input's spectrum into its gradient's, and likewise the weights'.
void backward_at(Layer& layer, int frequency) {
  Complex* weights = layer.mixing.at(frequency);
  Complex adjoint[NARROW][WIDE_GROUPS];
  for (int to = 0; to < NARROW; to++)
    for (int group = 0; group < WIDE_GROUPS; group++) {
      const float* first = channel_of(weights + group * LANES * NARROW_GROUPS, to);
      adjoint[to][group] = {gather(first, 2 * NARROW), -gather(first + LANES, 2 * NARROW)};
    }
  const float* next = reinterpret_cast<const float*>(layer.mixing.at(frequency + 1));
  const Wanted wanted(frequency + 1);
  for (int first = 0; first < layer.blocks.pairs(); first += BATCH) {
    const int pairs = std::min(BATCH, layer.blocks.pairs() - first);
    Plane *wide = &layer.wide[first * WIDE_GROUPS], *narrow = &layer.narrow[first * NARROW_GROUPS];
    Slots<WIDE> input;
    Slots<NARROW> upstream;
    input.read(wide, WIDE_GROUPS, pairs, frequency);
    const int used = upstream.read(narrow, NARROW_GROUPS, pairs, frequency);
    int fetched = 0;
    auto planes_ahead = [&](int) LAMBDA {
      if (fetched < pairs * WIDE_GROUPS) wanted.from(wide[fetched]);
      if (fetched < pairs * NARROW_GROUPS) wanted.from(narrow[fetched]);
      fetched++;
    };
    for (int from = 0; from < WIDE; from += ROWS_AT_ONCE) {
      auto left = [&](int r, int k, int step) LAMBDA { return channel_of(input.at[k + step], from) + r; };
      multiply_rows<NARROW_GROUPS, LEFT>(left, used, upstream.at[0], weights + from * NARROW_GROUPS,
                                         first > 0, planes_ahead);
    }
    auto weights_ahead = [&](int) LAMBDA {
      constexpr int SHARE = 2 * WIDE * 4 * ROWS_AT_ONCE / SLOTS;
      if (first == 0) prefetch(next, SHARE), next += SHARE;
    };
    for (int slot = 0; slot < used; slot += ROWS_AT_ONCE) {
      auto left = [&](int r, int k, int step) LAMBDA { return channel_of(upstream.at[slot + r], k) + step; };
      multiply_rows<WIDE_GROUPS, NEITHER>(left, NARROW, adjoint[0], input.at[slot], false, weights_ahead);
    }
    input.write(wide, WIDE_GROUPS, pairs, frequency);
  }
}

}  // namespace

extern "C" {

void* rhopnn_middle_new() { return new Layer; }

void rhopnn_middle_free(void* layer) { delete static_cast<Layer*>(layer); }

// Adds the unpadded convolution of `input` to `output`.
void rhopnn_middle_forward(void* handle, const float* input, int images, int height, int width,
                           const float* weights, float* output) {
  Layer& layer = *static_cast<Layer*>(handle);
  const Blocks blocks = layer.blocks = {images, height, width};
  layer.wide.resize(std::max<size_t>(layer.wide.size(), blocks.pairs() * WIDE_GROUPS));
  layer.narrow.resize(std::max<size_t>(layer.narrow.size(), blocks.pairs() * NARROW_GROUPS));
  transform(blocks, input, WIDE, 0, layer.wide.data());
#pragma omp parallel for
  for (int from = 0; from < WIDE; from++) layer.mixing.set_row(from, weights, TAPS, WIDE * TAPS);
  for (int first = 0; first < blocks.pairs(); first += BATCH) {
#pragma omp parallel for
    for (int frequency = 0; frequency < FREQUENCIES<BLOCK>; frequency++)
      mix(layer.mixing, frequency, std::min(BATCH, blocks.pairs() - first),
          &layer.wide[first * WIDE_GROUPS], &layer.narrow[first * NARROW_GROUPS], NARROW_GROUPS);
  }
#pragma omp parallel for
  for (int index = 0; index < blocks.pairs() * NARROW_GROUPS; index++)
    add_back(blocks, layer.narrow[index], output, NARROW, KERNEL - 1, index / NARROW_GROUPS,
             index % NARROW_GROUPS);
}

// For the last forward pass, whose spectra it uses up: adds to `input_gradient`, sets the other.
void rhopnn_middle_backward(void* handle, const float* output_gradient, float* input_gradient,
                            float* weight_gradient) {
  Layer& layer = *static_cast<Layer*>(handle);
  const Blocks blocks = layer.blocks;
  transform(blocks, output_gradient, NARROW, KERNEL - 1, layer.narrow.data());
#pragma omp parallel for
  for (int frequency = 0; frequency < FREQUENCIES<BLOCK>; frequency++) backward_at(layer, frequency);
  // Neighbouring blocks overlap, so threads split the channels and the weights, never the pairs.
#pragma omp parallel for schedule(dynamic)
  for (int task = 0; task < WIDE_GROUPS + WIDE; task++) {
    if (task >= WIDE_GROUPS) {
      gradient_taps(layer.mixing, task - WIDE_GROUPS, weight_gradient);
      continue;
    }
    for (int pair = 0; pair < blocks.pairs(); pair++)
      add_back(blocks, layer.wide[pair * WIDE_GROUPS + task], input_gradient, WIDE, 0, pair, task);
  }
}
}
