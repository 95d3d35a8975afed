// The forward recursion in logarithms, and its adjoint, for whatever rescaling cannot vouch for.
// targets.hpp includes this once for each width.

// The cell that follows each cell on entering each state, as in recursions.stanfunctions.
class Successors {
 public:
  explicit Successors(const Problem& problem)
      : K(problem.states()), C(problem.cells()), state(C), next_(C * K) {
    for (Index i = 0; i < C * K; ++i) next_[i] = i % C;
    if (problem.kind == Moves::semi_markov) {
      for (Index k = 0, first = 0; k < K; first += problem.sizes[k++]) {
        Index last = first + problem.sizes[k] - 1;
        for (Index i = 0; i < C; ++i) {
          next_[i * K + k] = i >= first && i <= last ? std::min(i + 1, last) : first;
        }
        std::fill_n(&state[first], problem.sizes[k], k);
      }
    } else {
      for (Index i = 0; i < C; ++i) state[i] = i % K;
    }
  }
  Index operator()(Index cell, Index entered) const { return next_[cell * K + entered]; }

  const Index K, C;
  std::vector<Index> state;

 private:
  std::vector<Index> next_;
};

inline void load_log_moves(const Problem& problem, Index t, const Table& logs) {
  for (Index i = 0; i < problem.cells(); ++i) {
    for (Index k = 0; k < problem.states(); ++k) logs[i][k] = problem.log_move(i, k, t);
  }
}

// Find the weights one move after `now`, each as exp(tops[j]) sums[j].
inline void predict_in_logs(const Successors& next, const Table& log_moves, const double* now,
                            double* tops, double* sums) {
  std::fill_n(tops, next.C, -infinity);
  std::fill_n(sums, next.C, 0.0);
  for (Index i = 0; i < next.C; ++i) {
    for (Index k = 0; k < next.K; ++k) {
      tops[next(i, k)] = std::max(tops[next(i, k)], now[i] + log_moves[i][k]);
    }
  }
  for (Index i = 0; i < next.C; ++i) {
    for (Index k = 0; k < next.K; ++k) {
      double below = now[i] + log_moves[i][k] - tops[next(i, k)];
      if (below > -60) sums[next(i, k)] += std::exp(below);
    }
  }
}

// Return log p(y) and fill in the derivatives. It is NaN if an emission is NaN or +inf.
inline double log_space_logp(const Problem& problem, Emissions& emissions) {
  const Successors next(problem);
  const Index T = problem.steps(), K = next.K, C = next.C;
  double* filtered = Workspace::of_this_thread().filtered.reserve(T * C);
  Table log_moves(C, K), rows(5, C);
  double *tops = rows[0], *sums = rows[1], *by_state = rows[2], *smoothed = rows[3];
  double* earlier = rows[4];

  double logp = 0;
  for (Index t = 0; t < T; ++t) {
    double* now = filtered + t * C;
    emissions.log_densities(t, by_state);
    for (Index k = 0; k < K; ++k) {
      if (!(by_state[k] < infinity)) return declined;
    }
    if (logp == -infinity) continue;  // a later emission may still be at fault
    if (t == 0 || problem.varies()) load_log_moves(problem, t, log_moves);
    if (t > 0) predict_in_logs(next, log_moves, now - C, tops, sums);
    for (Index i = 0; i < C; ++i) now[i] = t > 0 ? tops[i] + std::log(sums[i]) : problem.log_init(i);
    // The leading cell's emission goes first, as it would round the weights away if it were huge.
    Index leader = 0;
    for (Index i = 1; i < C; ++i) {
      if (now[i] + by_state[next.state[i]] > now[leader] + by_state[next.state[leader]]) leader = i;
    }
    double weight = now[leader], emission = by_state[next.state[leader]];
    logp += weight + emission;
    for (Index i = 0; i < C; ++i) now[i] = (now[i] - weight) + (by_state[next.state[i]] - emission);
  }
  if (logp == -infinity) return logp;
  double mass = 0;
  for (Index i = 0; i < C; ++i) mass += smoothed[i] = std::exp(filtered[(T - 1) * C + i]);
  for (Index i = 0; i < C; ++i) smoothed[i] /= mass;

  for (Index t = T - 1; problem.needs_slopes; --t) {
    std::fill_n(by_state, padded(K), 0.0);
    for (Index i = 0; i < C; ++i) by_state[next.state[i]] += smoothed[i];
    emissions.weigh(t, by_state);
    if (t == 0) break;
    double* before = filtered + (t - 1) * C;
    Index which = problem.varies() ? t : 0;
    if (problem.varies()) load_log_moves(problem, t, log_moves);
    predict_in_logs(next, log_moves, before, tops, sums);
    for (Index i = 0; i < C; ++i) {
      earlier[i] = 0;
      for (Index k = 0; k < K; ++k) {
        Index j = next(i, k);
        double below = before[i] + log_moves[i][k] - tops[j];
        if (!(below > -60)) continue;
        double count = smoothed[j] * std::exp(below) / sums[j];
        earlier[i] += count;
        if (problem.kind == Moves::probabilities) count /= problem.moves(i, k, which);
        problem.moves.slope(i, k, which) += count;
      }
    }
    std::swap(smoothed, earlier);
  }
  std::copy_n(smoothed, C, problem.log_init.slopes);
  return logp + std::log(mass);
}
