// A likelihood in plain numbers, as base/compiled.stanfunctions describes it.
#ifndef PMHMM_PROBLEM_HPP
#define PMHMM_PROBLEM_HPP

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <numeric>
#include <utility>
#include <vector>

namespace pmhmm {

using Index = std::ptrdiff_t;

constexpr double infinity = std::numeric_limits<double>::infinity();
// Returned for what the header does not take, so that the Stan code goes on.
constexpr double declined = std::numeric_limits<double>::quiet_NaN();

enum class Moves { probabilities = 1, logarithms, semi_markov, autoregression, normal };

enum class Family {
  any,
  normal,
  student_t,
  gamma,
  von_mises,
  poisson,
  negative_binomial,
  binomial,
  categorical,
  multi_normal
};

// Matrices of one shape, each by column, with room for the derivative of each entry.
struct Argument {
  Index rows, cols, count;
  const double* values;
  double* slopes;

  Index size() const { return rows * cols * count; }
  double operator()(Index i, Index j = 0, Index n = 0) const {
    return values[i + rows * (j + cols * n)];
  }
  double& slope(Index i, Index j = 0, Index n = 0) const {
    return slopes[i + rows * (j + cols * n)];
  }
  void clear_slopes() const { std::fill_n(slopes, size(), 0.0); }
};

struct Problem {
  Moves kind;
  Family family;
  Argument y, theta, moves, log_init;
  const std::vector<int>& sizes;
  bool needs_slopes, needs_y_slopes;

  Index states() const { return theta.rows; }
  Index cells() const { return log_init.rows; }
  Index steps() const { return family == Family::any ? theta.cols : y.rows; }
  bool varies() const { return moves.count > 1; }

  // Whether the shapes agree, so that no index can leave its array.
  bool is_whole() const {
    Index K = states(), T = steps(), D = y.cols;
    if (K < 1 || T < 1 || cells() < K || (moves.count != 1 && moves.count != T)) return false;
    if (kind == Moves::autoregression) {
      if (cells() != K || moves.size() != 3 || moves.cols != 3) return false;
    } else if (kind == Moves::normal) {
      if (cells() != K || moves.rows != K || moves.cols != 2) return false;
    } else if (moves.rows != cells() || moves.cols != K) {
      return false;
    } else if (kind == Moves::semi_markov) {
      if (Index(sizes.size()) != K || *std::min_element(sizes.begin(), sizes.end()) < 1) {
        return false;
      }
      if (std::accumulate(sizes.begin(), sizes.end(), Index(0)) != cells()) return false;
    } else if (cells() % K) {
      return false;
    }
    switch (family) {
      case Family::any: return true;
      case Family::poisson: return D == 1 && theta.cols == 1;
      case Family::student_t: return D == 1 && theta.cols == 3;
      case Family::binomial: return D == 2 && theta.cols == 1;
      case Family::categorical: return D == 1 && theta.cols >= 1;
      case Family::multi_normal: return D >= 1 && theta.cols == D + D * D;
      default: return D == 1 && theta.cols == 2;
    }
  }

  double move(Index cell, Index state, Index t) const {
    double given = moves(cell, state, t);
    return kind == Moves::probabilities ? given : given < -700 ? 0 : std::exp(given);
  }
  double log_move(Index cell, Index state, Index t) const {
    double given = moves(cell, state, t);
    return kind == Moves::probabilities ? std::log(given) : given;
  }
  void clear_slopes() const {
    for (const Argument* each : {&y, &theta, &moves, &log_init}) each->clear_slopes();
  }
};

// Numbers that start on a cache line.
class Buffer {
 public:
  explicit Buffer(Index size = 0) { reserve(size); }
  Buffer(const Buffer&) = delete;

  // The contents are zeros at first, and undefined after any later call.
  double* reserve(Index size) {
    if (Index(storage_.size()) < size + 8) storage_.assign(size + 8, 0.0);
    auto address = reinterpret_cast<std::uintptr_t>(storage_.data());
    return start_ = storage_.data() + (64 - address % 64) % 64 / sizeof(double);
  }
  operator double*() const { return start_; }

 private:
  std::vector<double> storage_;
  double* start_;
};

// What grows with the number of steps is kept between calls, as fresh pages cost more than the
// sums.
struct Workspace {
  Buffer arguments, emitted, filtered, masses;

  static Workspace& of_this_thread() {
    static thread_local Workspace workspace;
    return workspace;
  }
};

}  // namespace pmhmm

#endif
