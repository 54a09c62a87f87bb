// Large buffers on huge pages, where the system has them. The spectra are read in dozens of streams
// at once, which small pages would make a miss in the TLB each.
#pragma once

#include <cstddef>
#include <new>
#include <vector>

#if defined(__linux__)
#include <sys/mman.h>
#endif

template <class T>
struct HugePages {
  using value_type = T;
  static constexpr size_t PAGE = 2 << 20;

  HugePages() = default;
  template <class Other>
  HugePages(const HugePages<Other>&) {}

  T* allocate(size_t count) {
    const size_t bytes = (count * sizeof(T) + PAGE - 1) / PAGE * PAGE;
    void* memory = operator new(bytes, std::align_val_t(PAGE));
#if defined(MADV_HUGEPAGE)
    madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    return static_cast<T*>(memory);
  }

  void deallocate(T* memory, size_t) { operator delete(memory, std::align_val_t(PAGE)); }
  bool operator==(const HugePages&) const { return true; }
  bool operator!=(const HugePages&) const { return false; }
};

template <class T>
using Buffer = std::vector<T, HugePages<T>>;
