// A chain with a square matrix. targets.hpp includes this once for each width.
//
// The matrix is cut into strips of `span` numbers, by column and again by row. Each strip skips the
// moves at either end that are below `least`, so a band costs what it holds.
template <Index span>
class Banded : public Chain {
 public:
  Banded(const Problem& problem, double least)
      : Chain(problem),
        least_(least),
        strips_((K + span - 1) / span),
        into_(strips_ * K, span),
        out_of_(strips_ * K, span),
        tallies_(strips_ * (K + 1), span),
        waiting_(batch, K + 1),
        sources_(strips_),
        targets_(strips_) {}

  double* spread(double* by_state, double*) const { return by_state; }
  double* collect(double* by_cell, double*) const { return by_cell; }

  void load(Index t) {
    for (Index strip = 0; strip < strips_; ++strip) sources_[strip] = targets_[strip] = {K, 0};
    double lowest = problem.kind == Moves::probabilities ? least_ : std::log(least_);
    for (Index j = 0; j < K; ++j) {
      for (Index i = 0; i < K; ++i) {
        bool is_kept = problem.moves(i, j, t) >= lowest;
        into_[j / span * K + i][j % span] = out_of_[i / span * K + j][i % span] =
            is_kept ? problem.move(i, j, t) : 0;
        if (is_kept) sources_[j / span].cover(i), targets_[i / span].cover(j);
      }
    }
  }
  void predict(double* now, double* later) const { multiply(now, into_, sources_, later); }
  void pull(double* now, double* later, double* earlier) {
    multiply(later, out_of_, targets_, earlier);
    for (Index j = 0; j < stride; j += width) at(waiting_[waits_] + j) = at(later + j);
    nows_[waits_++] = now;
    if (waits_ == batch) tally();
  }
  void unload(Index t) {
    tally();
    for (Index j = 0; j < K; ++j) {
      for (Index i = 0; i < K; ++i) {
        double& total = tallies_[i / span * (K + 1) + j][i % span];
        set_slope(i, j, t, out_of_[i / span * K + j][i % span], total);
        total = 0;
      }
    }
  }

 private:
  enum : Index { wide = span / width, batch = 32 };

  struct Range {
    Index begin, end;
    void cover(Index i) { begin = std::min(begin, i), end = std::max(end, i + 1); }
  };

  // This writes whole strips, and so zeros beyond the row's end.
  void multiply(const double* weights, const Table& matrix, const std::vector<Range>& ranges,
                double* product) const {
    for (Index strip = 0; strip < strips_; ++strip) {
      Index i = ranges[strip].begin, end = ranges[strip].end;
      double* moves = matrix[strip * K + i];
      Lanes even[wide] = {}, odd[wide] = {};
      for (; i + 1 < end; i += 2, moves += 2 * span) {
        for (Index n = 0; n < wide; ++n) even[n] += weights[i] * at(moves + n * width);
        for (Index n = 0; n < wide; ++n) odd[n] += weights[i + 1] * at(moves + span + n * width);
      }
      for (Index n = 0; n < wide; ++n) {
        if (i < end) even[n] += weights[i] * at(moves + n * width);
        at(product + strip * span + n * width) = even[n] + odd[n];
      }
    }
  }

  // Steps are tallied in batches, two columns at a time, so that the sums stay in registers. What
  // is read beyond a row's end goes to tallies that are never used.
  void tally() {
    for (Index strip = 0; strip < strips_; ++strip) {
      for (Index j = targets_[strip].begin; j < targets_[strip].end; j += 2) {
        Lanes even[wide] = {}, odd[wide] = {};
        for (Index step = 0; step < waits_; ++step) {
          for (Index n = 0; n < wide; ++n) {
            Lanes weights = at(nows_[step] + strip * span + n * width);
            even[n] += waiting_[step][j] * weights;
            odd[n] += waiting_[step][j + 1] * weights;
          }
        }
        double* totals = tallies_[strip * (K + 1) + j];
        for (Index n = 0; n < wide; ++n) {
          at(totals + n * width) += even[n];
          at(totals + span + n * width) += odd[n];
        }
      }
    }
    waits_ = 0;
  }

  const double least_;
  const Index strips_;
  Table into_, out_of_, tallies_, waiting_;
  std::vector<Range> sources_, targets_;
  double* nows_[batch];
  Index waits_ = 0;
};
