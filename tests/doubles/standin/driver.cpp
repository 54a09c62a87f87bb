// A stand-in for NVIDIA's driver library, on which the real pycuda runs.
//
// Device memory is host memory, and the kernels run through shim.hpp. Queued work runs only when
// something waits for it, so a missing wait shows. Tests read and set named values: counters,
// properties of the GPU, and "fail NAME", the error that the function NAME then returns.

#include <cuda.h>
#include <sys/mman.h>

#include <cstring>
#include <deque>
#include <map>
#include <mutex>
#include <sstream>

#include "../shim.hpp"
#include "kernels.inc"

namespace {

struct Kernel {
  std::string name, letters;
  std::function<void(const dim3*, void**)> launch;
};
#define KERNEL(k) Kernel{#k, shim_signature(k), [](const dim3* s, void** a) { shim_launch(k, s, a); }}
const Kernel KERNELS[] = {
#include "kernel_list.inc"
};

constexpr size_t GUARD = 256;
constexpr int POISON = 0xFF;  // as float32, this is NaN
using Ranges = std::map<char*, size_t>;
using Stream = std::deque<std::function<void()>>;

struct State {
  std::recursive_mutex lock;
  std::map<std::string, long long> values;
  Ranges device, pinned, adopted;
  std::map<Stream*, bool> streams;

  State() { reset(); }

  // STANDIN holds settings for a whole process, as in "memory=1000,fail cuInit=100".
  void reset() {
    for (auto& [name, value] : values)
      if (name != "used" && name != "retained" && name != "events") value = 0;
    values["gpus"] = 1, values["memory"] = 8LL << 30, values["version"] = 13000;
    std::istringstream items(std::getenv("STANDIN") ? std::getenv("STANDIN") : "");
    for (std::string name, value; getline(items, name, '=') && getline(items, value, ',');)
      values[name] = std::stoll(value);
  }
};
State& state = *new State;  // outlives everything that Python frees at exit
thread_local int contexts = 0;

long long& value(const std::string& name) { return state.values[name]; }

// The size of the range that holds these bytes, or 0.
size_t within(const Ranges& ranges, const void* pointer, size_t size) {
  char* first = static_cast<char*>(const_cast<void*>(pointer));
  auto next = ranges.upper_bound(first);
  if (next == ranges.begin()) return 0;
  const auto [start, length] = *--next;
  return first + size <= start + length ? length : 0;
}

size_t on_device(CUdeviceptr pointer, size_t size) {
  const void* address = reinterpret_cast<void*>(pointer);
  return std::max(within(state.device, address, size), within(state.adopted, address, size));
}

// With "dry" set, work on anything larger than that many bytes is counted but not done.
bool is_dry(size_t size) { return value("dry") && size > size_t(value("dry")); }

CUresult misuse(const char* what) {
  value("misuses")++;
  std::fprintf(stderr, "stand-in driver: %s\n", what);
  return CUDA_ERROR_INVALID_VALUE;
}

void drain(Stream& stream) {
  while (!stream.empty()) {
    const auto work = std::move(stream.front());
    stream.pop_front();
    work();
  }
}

CUresult queue(CUstream handle, std::function<void()> work) {
  Stream* stream = reinterpret_cast<Stream*>(handle);
  if (!state.streams.count(stream)) return misuse("work on the default or a destroyed stream");
  stream->push_back(std::move(work));
  return CUDA_SUCCESS;
}

char* take(size_t size) {
  char* block = static_cast<char*>(mmap(nullptr, size + 2 * GUARD, PROT_READ | PROT_WRITE,
                                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  for (char* guard : {block, block + GUARD + size}) std::memset(guard, POISON, GUARD);
  if (!value("dry"))
    std::memset(block + GUARD, POISON, size);
  else if (!is_dry(size))  // sums that were never computed must still look like numbers
    std::fill_n(reinterpret_cast<float*>(block + GUARD), size / 4, 1.0f);
  return block + GUARD;
}

CUresult give_back(Ranges& ranges, char* start) {
  for (auto& [stream, _] : state.streams) drain(*stream);
  const auto found = ranges.find(start);
  if (found == ranges.end()) return misuse("freeing memory that is not allocated");
  const size_t size = found->second;
  for (char* guard : {start - GUARD, start + size})
    if (std::count(guard, guard + GUARD, char(POISON)) != GUARD) misuse("a write out of bounds");
  ranges.erase(found);
  munmap(start - GUARD, size + 2 * GUARD);
  return CUDA_SUCCESS;
}

}  // namespace

// Each counts a call, and fails it if a test says so: at once, or "after NAME" calls.
#define COUNTED(text)                                            \
  std::lock_guard hold(state.lock);                              \
  if (++value(text) > value("after " text) && value("fail " text)) \
  return CUresult(value("fail " text))
#define CALL(name) COUNTED(#name)
#define IN_CONTEXT(name) \
  COUNTED(#name);        \
  if (!contexts) return CUDA_ERROR_INVALID_CONTEXT

extern "C" {

long long standin_get(const char* name) {
  std::lock_guard hold(state.lock);
  return std::string(name) == "contexts" ? contexts : value(name);
}
void standin_set(const char* name, long long number) { value(name) = number; }
void standin_reset() { state.reset(); }
int standin_holds(CUdeviceptr pointer, size_t size) { return on_device(pointer, size) > 0; }
void standin_adopt(char* start, size_t size) { state.adopted[start] = size; }

CUresult cuGetErrorString(CUresult error, const char** text) {
  *text = error == CUDA_ERROR_OUT_OF_MEMORY         ? "out of memory"
          : error == CUDA_ERROR_NO_DEVICE           ? "no CUDA-capable device is detected"
          : error == CUDA_ERROR_DEVICE_UNAVAILABLE  ? "CUDA-capable device(s) is/are busy or unavailable"
          : error == CUDA_ERROR_INVALID_CONTEXT     ? "invalid device context"
                                                    : "an error of the stand-in driver";
  return CUDA_SUCCESS;
}

CUresult cuInit(unsigned) {
  CALL(cuInit);
  return value("gpus") ? CUDA_SUCCESS : CUDA_ERROR_NO_DEVICE;
}
CUresult cuDriverGetVersion(int* version) { return *version = value("version"), CUDA_SUCCESS; }
CUresult cuDeviceGetCount(int* count) { return *count = value("gpus"), CUDA_SUCCESS; }
CUresult cuDeviceGet(CUdevice* device, int index) { return *device = index, CUDA_SUCCESS; }
CUresult cuDeviceTotalMem(size_t* bytes, CUdevice) { return *bytes = value("memory"), CUDA_SUCCESS; }
CUresult cuDeviceGetName(char* name, int size, CUdevice) {
  return std::snprintf(name, size, "Stand-in GPU %lld", value("model")), CUDA_SUCCESS;
}
CUresult cuDeviceComputeCapability(int* major, int* minor, CUdevice) {
  return *major = 8 + value("newer"), *minor = 7, CUDA_SUCCESS;
}
CUresult cuDeviceGetAttribute(int* answer, CUdevice_attribute which, CUdevice) {
  *answer = which == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR   ? 8 + value("newer")
            : which == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR ? 7
            : which == CU_DEVICE_ATTRIBUTE_INTEGRATED               ? value("integrated")
                                                                    : 0;
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice) {
  CALL(cuDevicePrimaryCtxRetain);
  value("retained")++;
  return *context = reinterpret_cast<CUcontext>(&state), CUDA_SUCCESS;
}
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return value("retained")--, CUDA_SUCCESS; }
CUresult cuCtxDetach(CUcontext) { return misuse("the primary context was detached"); }
CUresult cuCtxPushCurrent(CUcontext) { return contexts++, CUDA_SUCCESS; }
CUresult cuCtxPopCurrent(CUcontext*) { return contexts ? (contexts--, CUDA_SUCCESS) : CUDA_ERROR_INVALID_CONTEXT; }
CUresult cuCtxGetDevice(CUdevice* device) { return *device = 0, contexts ? CUDA_SUCCESS : CUDA_ERROR_INVALID_CONTEXT; }

// "cached" is memory that the system could reclaim, which a Jetson's driver does not call free.
CUresult cuMemGetInfo(size_t* free, size_t* total) {
  IN_CONTEXT(cuMemGetInfo);
  *total = value("memory");
  *free = std::max(value("memory") - value("used") - value("cached"), 0LL);
  return CUDA_SUCCESS;
}
CUresult cuMemAlloc(CUdeviceptr* pointer, size_t size) {
  IN_CONTEXT(cuMemAlloc);
  if (value("used") + (long long)size > value("memory")) return CUDA_ERROR_OUT_OF_MEMORY;
  value("peak") = std::max(value("peak"), value("used") += size);
  char* start = take(size);
  state.device[start] = size;
  return *pointer = reinterpret_cast<CUdeviceptr>(start), CUDA_SUCCESS;
}
CUresult cuMemFree(CUdeviceptr pointer) {
  IN_CONTEXT(cuMemFree);
  value("used") -= on_device(pointer, 1);
  return give_back(state.device, reinterpret_cast<char*>(pointer));
}
CUresult cuMemHostAlloc(void** pointer, size_t size, unsigned) {
  IN_CONTEXT(cuMemHostAlloc);
  state.pinned[static_cast<char*>(*pointer = take(size))] = size;
  return CUDA_SUCCESS;
}
CUresult cuMemFreeHost(void* pointer) {
  IN_CONTEXT(cuMemFreeHost);
  return give_back(state.pinned, static_cast<char*>(pointer));
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr target, const void* source, size_t size, CUstream stream) {
  IN_CONTEXT(cuMemcpyHtoDAsync);
  if (!on_device(target, size)) return misuse("a copy to freed or foreign device memory");
  if (!within(state.pinned, source, size)) return misuse("a copy from memory that is not pinned");
  value("bytes up") += size;
  if (is_dry(size)) return CUDA_SUCCESS;
  return queue(stream, [=, then = std::string(static_cast<const char*>(source), size)] {
    if (std::memcmp(source, then.data(), size)) misuse("a host buffer changed before it was copied");
    std::memcpy(reinterpret_cast<void*>(target), source, size);
  });
}
CUresult cuMemcpyDtoHAsync(void* target, CUdeviceptr source, size_t size, CUstream stream) {
  IN_CONTEXT(cuMemcpyDtoHAsync);
  if (!on_device(source, size)) return misuse("a copy from freed or foreign device memory");
  if (!within(state.pinned, target, size)) return misuse("a copy to memory that is not pinned");
  value("bytes down") += size;
  if (is_dry(size)) return CUDA_SUCCESS;
  std::memset(target, POISON, size);
  return queue(stream, [=] { std::memcpy(target, reinterpret_cast<void*>(source), size); });
}

CUresult cuStreamCreate(CUstream* handle, unsigned) {
  IN_CONTEXT(cuStreamCreate);
  Stream* stream = new Stream;
  state.streams[stream] = true;
  return *handle = reinterpret_cast<CUstream>(stream), CUDA_SUCCESS;
}
CUresult cuStreamSynchronize(CUstream handle) {
  IN_CONTEXT(cuStreamSynchronize);
  return drain(*reinterpret_cast<Stream*>(handle)), CUDA_SUCCESS;
}
CUresult cuStreamDestroy(CUstream handle) {
  IN_CONTEXT(cuStreamDestroy);
  Stream* stream = reinterpret_cast<Stream*>(handle);
  drain(*stream);
  state.streams.erase(stream);
  return delete stream, CUDA_SUCCESS;
}
// The doubles of TensorRT and ONNX Runtime queue their work with this.
CUresult cuLaunchHostFunc(CUstream stream, CUhostFn function, void* data) {
  IN_CONTEXT(cuLaunchHostFunc);
  return queue(stream, [=] { function(data); });
}

CUresult cuEventCreate(CUevent* event, unsigned) {
  IN_CONTEXT(cuEventCreate);
  return value("events")++, *event = reinterpret_cast<CUevent>(&state), CUDA_SUCCESS;
}
CUresult cuEventDestroy(CUevent) { return value("events")--, CUDA_SUCCESS; }

// The module is what nvcc really made of the source. It is checked, but the shim's kernels run.
CUresult cuModuleLoadDataEx(CUmodule* module, const void* image, unsigned, CUjit_option*, void** options) {
  options[1] = options[3] = nullptr;  // the lengths of the two logs
  IN_CONTEXT(cuModuleLoadDataEx);
  const bool is_cubin = !std::memcmp(image, "\177ELF", 4);
  if (!is_cubin && !std::strstr(static_cast<const char*>(image), ".entry")) return CUDA_ERROR_INVALID_IMAGE;
  return *module = reinterpret_cast<CUmodule>(&state), CUDA_SUCCESS;
}
CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }
CUresult cuModuleGetFunction(CUfunction* function, CUmodule, const char* name) {
  for (const Kernel& kernel : KERNELS)
    if (kernel.name == name)
      return *function = reinterpret_cast<CUfunction>(const_cast<Kernel*>(&kernel)), CUDA_SUCCESS;
  return CUDA_ERROR_NOT_FOUND;
}
CUresult cuFuncSetBlockShape(CUfunction, int, int, int) { return CUDA_SUCCESS; }

CUresult cuLaunchKernel(CUfunction function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                        unsigned bz, unsigned, CUstream stream, void**, void** extra) {
  IN_CONTEXT(cuLaunchKernel);
  const Kernel& kernel = *reinterpret_cast<Kernel*>(function);
  if (!gx || !gy || !gz || std::max(gy, gz) > 65535 || bx * by * bz > 1024) return misuse("a bad grid");
  std::string packed(static_cast<char*>(extra[1]), *static_cast<size_t*>(extra[3]));
  std::vector<size_t> offsets;
  size_t end = 0, largest = 0;
  for (char letter : kernel.letters) {
    const size_t size = letter == 'P' || letter == 'd' ? 8 : 4;
    offsets.push_back((end + size - 1) / size * size);
    end = offsets.back() + size;
    CUdeviceptr pointer = 0;
    if (letter == 'P' && end <= packed.size()) std::memcpy(&pointer, &packed[offsets.back()], 8);
    if (pointer && !on_device(pointer, 1)) return misuse("a kernel on freed or foreign device memory");
    largest = std::max(largest, pointer ? on_device(pointer, 1) : 0);
  }
  if (end != packed.size()) return misuse("a kernel's arguments have the wrong types");
  value("launch " + kernel.name)++;
  if (value("skip " + kernel.name) || is_dry(largest)) return CUDA_SUCCESS;
  return queue(stream, [=, &kernel]() mutable {
    std::vector<void*> arguments;
    for (size_t offset : offsets) arguments.push_back(&packed[offset]);
    const dim3 sizes[] = {{gx, gy, gz}, {bx, by, bz}};
    kernel.launch(sizes, arguments.data());
  });
}
}
