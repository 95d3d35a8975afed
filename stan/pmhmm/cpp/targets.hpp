// Stan compiles for the oldest processor of its kind. So the recursions are compiled for that, for
// AVX2 and for AVX-512, and the choice is made when they run.
#ifndef PMHMM_TARGETS_HPP
#define PMHMM_TARGETS_HPP

#include <memory>

#include "counts.hpp"
#include "problem.hpp"

// GCC cannot align wide vectors on the stack of Windows.
#if defined(__x86_64__) && !defined(_WIN32)
#define PMHMM_HAS_AVX
#endif

namespace pmhmm {

namespace portable {
constexpr Index width = 2;
#include "likelihood.hpp"
}  // namespace portable

#ifdef PMHMM_HAS_AVX
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

namespace avx2 {
constexpr Index width = 4;
#include "likelihood.hpp"
}  // namespace avx2

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512dq,fma")
#endif

namespace avx512 {
constexpr Index width = 8;
#include "likelihood.hpp"
}  // namespace avx512

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif

// How many numbers the header may work on at once. Tests set it to run each path: 0 declines all.
#ifndef PMHMM_WIDEST
#define PMHMM_WIDEST 8
#endif

inline double log_likelihood(const Problem& problem) {
  if (PMHMM_WIDEST == 0) return declined;
#ifdef PMHMM_HAS_AVX
  if (PMHMM_WIDEST >= 8 && problem.cells() > 4 && __builtin_cpu_supports("avx512dq")) {
    return avx512::log_likelihood(problem);
  }
  if (PMHMM_WIDEST >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return avx2::log_likelihood(problem);
  }
#endif
  return portable::log_likelihood(problem);
}

}  // namespace pmhmm

#endif
