// The forward recursion in logarithms, and its adjoint, for whatever rescaling cannot vouch for.
// targets.hpp includes this once for each width.

// Return whether a term is near enough to the largest to change their sum. NaN is of two zeros.
inline bool counts_for(Lanes below) { return largest(larger(below, all(-infinity))) > -50; }

// The moves of any chain. Each cell has a successor for each state, as in
// base/recursions.stanfunctions.
class LogMoves {
 public:
  explicit LogMoves(const Problem& problem)
      : K(problem.states()),
        C(problem.cells()),
        state(C),
        problem_(problem),
        is_square_(C == K && problem.kind != Moves::semi_markov),
        logs_(C, K),
        counts_(C, K),
        next_(is_square_ ? 0 : C * K) {
    for (Index i = 0; i < C; ++i) state[i] = i % K;
    for (Index i = 0; i < Index(next_.size()); ++i) next_[i] = i % C;
    if (problem.kind != Moves::semi_markov) return;
    for (Index k = 0, first = 0; k < K; first += problem.sizes[k++]) {
      Index last = first + problem.sizes[k] - 1;
      for (Index i = 0; i < C; ++i) {
        next_[i * K + k] = i >= first && i <= last ? std::min(i + 1, last) : first;
      }
      std::fill_n(&state[first], problem.sizes[k], k);
    }
  }

  void load(Index t) {
    for (Index i = 0; i < C; ++i) {
      std::fill_n(logs_[i], logs_.stride, -infinity);
      for (Index k = 0; k < K; ++k) logs_[i][k] = problem_.log_move(i, k, t);
    }
  }
  // Find the weights one move after `now`, each as exp(tops[j]) sums[j].
  void predict(double* now, double* tops, double* sums) {
    std::fill_n(tops, padded(C), -infinity);
    std::fill_n(sums, padded(C), 0.0);
    for (Index i = 0; i < C; ++i) {
      if (is_square_) {
        for (Index k = 0; k < K; k += width) {
          at(tops + k) = larger(at(tops + k), now[i] + at(logs_[i] + k));
        }
      } else {
        for (Index k = 0; k < K; ++k) {
          tops[next_[i * K + k]] = std::max(tops[next_[i * K + k]], now[i] + logs_[i][k]);
        }
      }
    }
    for (Index i = 0; i < C; ++i) {
      for (Index k = 0; k < K; k += width) {
        Lanes below = now[i] + at(logs_[i] + k) - at_successors(tops, i, k);
        if (!counts_for(below)) continue;
        Lanes terms = exponential(below);
        if (is_square_) {
          at(sums + k) += terms;
        } else {
          for (Index n = 0; n < std::min(width, K - k); ++n) sums[next_[i * K + k + n]] += terms[n];
        }
      }
    }
  }
  // Share each cell's posterior probability, over its sum, among the moves into it.
  void pull(double* now, double* tops, double* shares, double* earlier) {
    for (Index i = 0; i < C; ++i) {
      Lanes total{};
      for (Index k = 0; k < K; k += width) {
        Lanes below = now[i] + at(logs_[i] + k) - at_successors(tops, i, k);
        if (!counts_for(below)) continue;
        Lanes counts = exponential(below) * at_successors(shares, i, k);
        at(counts_[i] + k) += counts;
        total += counts;
      }
      earlier[i] = sum(total);
    }
  }
  void unload(Index t) {
    for (Index i = 0; i < C; ++i) {
      for (Index k = 0; k < K; ++k) {
        double count = std::exchange(counts_[i][k], 0.0);
        bool is_logged = problem_.kind != Moves::probabilities;
        problem_.moves.slope(i, k, t) =
            is_logged || count == 0 ? count : count / problem_.moves(i, k, t);
      }
    }
  }

  const Index K, C;
  std::vector<Index> state;

 private:
  Lanes at_successors(double* by_cell, Index i, Index k) const {
    if (is_square_) return at(by_cell + k);
    Lanes found{};
    for (Index n = 0; n < std::min(width, K - k); ++n) found[n] = by_cell[next_[i * K + k + n]];
    return found;
  }

  const Problem& problem_;
  const bool is_square_;
  Table logs_, counts_;
  std::vector<Index> next_;
};

// Return log p(y) and fill in the derivatives. It is NaN if an emission is NaN or +inf.
inline double log_space_logp(const Problem& problem, Emissions& emissions) {
  LogMoves moves(problem);
  const Index T = problem.steps(), K = moves.K, C = moves.C, size = padded(C);
  Table filtered(T, C), tops(T, C), sums(T, C), rows(3, C);
  double *by_state = rows[0], *smoothed = rows[1], *shares = rows[2];
  const std::vector<Index>& state = moves.state;

  double logp = 0;
  for (Index t = 0; t < T; ++t) {
    emissions.log_densities(t, by_state);
    for (Index k = 0; k < K; ++k) {
      if (!(by_state[k] < infinity)) return declined;
    }
    if (logp == -infinity) continue;  // a later emission may still be at fault
    if (t == 0 || problem.varies()) moves.load(t);
    if (t > 0) moves.predict(filtered[t - 1], tops[t], sums[t]);
    double* now = filtered[t];
    Index leader = 0;
    for (Index i = 0; i < C; ++i) {
      now[i] = t > 0 ? tops[t][i] + std::log(sums[t][i]) : problem.log_init(i);
      if (now[i] + by_state[state[i]] > now[leader] + by_state[state[leader]]) leader = i;
    }
    // The leader's emission is taken off first, as it would round the weights away if it were huge.
    double weight = now[leader], emission = by_state[state[leader]];
    logp += weight + emission;
    for (Index i = 0; i < C; ++i) now[i] = (now[i] - weight) + (by_state[state[i]] - emission);
  }
  if (logp == -infinity) return logp;
  double mass = 0;
  for (Index i = 0; i < C; ++i) mass += smoothed[i] = std::exp(filtered[T - 1][i]);
  for (Index i = 0; i < C; ++i) smoothed[i] /= mass;

  for (Index t = T - 1; problem.needs_slopes; --t) {
    std::fill_n(by_state, size, 0.0);
    for (Index i = 0; i < C; ++i) by_state[state[i]] += smoothed[i];
    emissions.weigh(t, by_state);
    if (t == 0) break;
    for (Index i = 0; i < C; ++i) shares[i] = smoothed[i] > 0 ? smoothed[i] / sums[t][i] : 0;
    if (problem.varies()) moves.load(t);
    moves.pull(filtered[t - 1], tops[t], shares, smoothed);
    if (problem.varies()) moves.unload(t);
  }
  if (!problem.varies()) moves.unload(0);
  std::copy_n(smoothed, C, problem.log_init.slopes);
  return logp + std::log(mass);
}
