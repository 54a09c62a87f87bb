// Streams raw lines through an exported pipeline, with ONNX Runtime's C API and no Python.
//
//   g++ -std=c++17 -O2 stream.cpp -I$FOLDER_OF_ITS_HEADER -L$FOLDER_OF_ITS_LIBRARY -lonnxruntime -o stream
//   ./stream PIPELINE.onnx COLUMNS CUBE GUIDE > SHARP
//
// CUBE and GUIDE are files or pipes of uint16 lines, interleaved by line (BIL), and so is the output.
// The cube has COLUMNS pixels in a line. With a graph from `--health`, it also follows the sensor.

#include <onnxruntime_c_api.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <map>
#include <string>
#include <vector>

const OrtApi& ort = *OrtGetApiBase()->GetApi(ORT_API_VERSION);

[[noreturn]] void fail(const std::string& cause) {
  std::fprintf(stderr, "%s\n", cause.c_str());
  std::exit(2);
}

void check(OrtStatus* status) {
  if (status) fail(ort.GetErrorMessage(status));
}

// Folds any index into an image, repeating the edge pixel: -1 becomes 0, and -2 becomes 1.
long mirrored(long index, long size) {
  const long folded = (index % (2 * size) + 2 * size) % (2 * size);
  return std::min(folded, 2 * size - 1 - folded);
}

// One of the graph's inputs or outputs, with its memory.
struct Tensor {
  std::vector<int64_t> shape;
  std::vector<float> values;
  OrtValue* value = nullptr;
};

// All inputs or all outputs, by name.
struct Tensors : std::map<std::string, Tensor> {
  std::vector<const char*> names;
  std::vector<OrtValue*> values;

  Tensors(OrtSession* session, bool inputs) {
    OrtAllocator* allocator;
    size_t count;
    check(ort.GetAllocatorWithDefaultOptions(&allocator));
    check((inputs ? ort.SessionGetInputCount : ort.SessionGetOutputCount)(session, &count));
    for (size_t n = 0; n < count; n++) {
      char* name;
      OrtTypeInfo* type;
      const OrtTensorTypeAndShapeInfo* info;
      const OrtMemoryInfo* memory;
      size_t rank, size;
      check((inputs ? ort.SessionGetInputName : ort.SessionGetOutputName)(session, n, allocator, &name));
      check((inputs ? ort.SessionGetInputTypeInfo : ort.SessionGetOutputTypeInfo)(session, n, &type));
      check(ort.CastTypeInfoToTensorInfo(type, &info));
      check(ort.GetDimensionsCount(info, &rank));
      check(ort.GetTensorShapeElementCount(info, &size));
      Tensor& tensor = (*this)[name];
      tensor.shape.resize(rank), tensor.values.resize(size);
      check(ort.GetDimensions(info, tensor.shape.data(), rank));
      check(ort.AllocatorGetInfo(allocator, &memory));
      check(ort.CreateTensorWithDataAsOrtValue(memory, tensor.values.data(), 4 * size, tensor.shape.data(), rank,
                                               ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT, &tensor.value));
      names.push_back(name), values.push_back(tensor.value);
      ort.ReleaseTypeInfo(type);
    }
  }
};

std::string metadata(OrtSession* session, const char* key) {
  OrtModelMetadata* about;
  OrtAllocator* allocator;
  char* value;
  check(ort.GetAllocatorWithDefaultOptions(&allocator));
  check(ort.SessionGetModelMetadata(session, &about));
  check(ort.ModelMetadataLookupCustomMetadataMap(about, allocator, key, &value));
  ort.ReleaseModelMetadata(about);
  return value ? value : "";
}

// The latest lines of one image.
struct Lines {
  std::FILE* file;
  long bands, width, first = 0;
  std::deque<std::vector<uint16_t>> held = {};

  long count() const { return first + held.size(); }

  // Holds the lines from `start` to `stop`, as far as they exist.
  void move_to(long start, long stop) {
    std::vector<uint16_t> line(bands * width);
    while (count() < stop && std::fread(line.data(), 2, line.size(), file) == line.size()) held.push_back(line);
    for (; first < start && held.size() > 1; first++) held.pop_front();
  }

  // The last tile may mirror lines that are gone. They lie too far out to matter.
  void fill(Tensor& tile, long top, long left) const {
    float* value = tile.values.data();
    for (long band = 0; band < bands; band++)
      for (long y = 0; y < tile.shape[2]; y++) {
        const auto& line = held[std::max(mirrored(top + y, count()) - first, 0L)];
        for (long x = 0; x < tile.shape[3]; x++) *value++ = line[band * width + mirrored(left + x, width)];
      }
  }
};

int main(int count, char** arguments) {
  if (count != 5 || std::atol(arguments[2]) < 1) fail("Usage: stream PIPELINE.onnx COLUMNS CUBE GUIDE > SHARP");
  OrtEnv* environment;
  OrtSession* session;
  check(ort.CreateEnv(ORT_LOGGING_LEVEL_ERROR, "stream", &environment));
  check(ort.DisableTelemetryEvents(environment));
  check(ort.CreateSession(environment, arguments[1], nullptr, &session));
  if (metadata(session, "by_band") != "false") fail("This graph takes one band at a time, or is no pipeline.");
  Tensors inputs(session, true), outputs(session, false);
  Tensor &cube_tile = inputs["cube"], &guide_tile = inputs["guide"], &sharp = outputs["sharp"];
  const double down = double(guide_tile.shape[2]) / cube_tile.shape[2];
  const double across = double(guide_tile.shape[3]) / cube_tile.shape[3];
  const long margin = std::stol(metadata(session, "margin")), columns = std::atol(arguments[2]);
  const long rows = cube_tile.shape[2] - 2 * margin, step = cube_tile.shape[3] - 2 * margin;
  Lines cube{std::fopen(arguments[3], "rb"), cube_tile.shape[1], columns};
  Lines guide{std::fopen(arguments[4], "rb"), guide_tile.shape[1], std::lround(columns * across)};
  if (!cube.file || !guide.file) fail("Cannot open the cube or the guide.");
  const bool follows = inputs.count("shift");
  if (follows) inputs["exposure"].values[0] = 1;

  const long bands = sharp.shape[1], height = sharp.shape[2], width = sharp.shape[3];
  std::vector<uint16_t> lines(height * bands * guide.width);
  for (long top = 0;; top += rows) {
    const long guide_top = std::lround((top - margin) * down);
    cube.move_to(top - margin, top + rows + margin);
    guide.move_to(guide_top, guide_top + guide_tile.shape[2]);
    const long made = std::min(height, guide.count() - std::lround(top * down));
    if (top >= cube.count() || made < 1) break;
    for (long left = 0; left < columns; left += step) {
      cube.fill(cube_tile, top - margin, left - margin);
      guide.fill(guide_tile, guide_top, std::lround((left - margin) * across));
      check(ort.Run(session, nullptr, inputs.names.data(), inputs.values.data(), inputs.size(), outputs.names.data(),
                    outputs.size(), outputs.values.data()));
      const long first = std::lround(left * across);
      for (long band = 0; band < bands; band++)
        for (long y = 0; y < made; y++)
          for (long x = 0; x < std::min(width, guide.width - first); x++) {
            const float value = sharp.values[(band * height + y) * width + x];  // NaN in a gap, which becomes 0
            lines[(y * bands + band) * guide.width + first + x] = value > 0 ? std::rint(std::min(value, 65535.0f)) : 0;
          }
      if (follows && outputs["guide_fit"].values[0] > 0.25f) {  // else it holds the last good values
        std::copy_n(outputs["measured_shift"].values.data(), 2, inputs["shift"].values.data());
        const float exposure = outputs["measured_exposure"].values[0];
        if (exposure > 0) inputs["exposure"].values[0] = exposure;
      }
    }
    const size_t size = made * bands * guide.width;
    if (std::fwrite(lines.data(), 2, size, stdout) != size || std::fflush(stdout)) return 1;
  }
  ort.ReleaseSession(session);
  ort.ReleaseEnv(environment);
}
