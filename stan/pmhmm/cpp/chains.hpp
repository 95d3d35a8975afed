// The chains, which differ only in how weights move from one step to the next. Square matrices are
// in banded.hpp. targets.hpp includes this once for each width.

// Each cell belongs to a state and has a place in a padded row. Each kind of chain adds:
//
//   load(t)                    take up the moves into step t
//   predict(now, later)        later = now P
//   pull(now, later, earlier)  earlier = P later, and tally now' later, the derivative for P
//   unload(t)                  turn the tallies into derivatives for the moves into step t
class Chain {
 public:
  explicit Chain(const Problem& problem)
      : problem(problem),
        K(problem.states()),
        C(problem.cells()),
        stride(padded(C)),
        place(C),
        state(C) {
    for (Index i = 0; i < C; ++i) place[i] = i, state[i] = i % K;
  }
  // Return a number for each cell from one for each state, perhaps in `by_cell`.
  double* spread(double* by_state, double* by_cell) const {
    for (Index i = 0; i < C; ++i) by_cell[i] = by_state[state[i]];
    return by_cell;
  }
  // Return each state's sum over its cells, perhaps in `by_state`.
  double* collect(double* by_cell, double* by_state) const {
    std::fill_n(by_state, K, 0.0);
    for (Index i = 0; i < C; ++i) by_state[state[i]] += by_cell[i];
    return by_state;
  }

  const Problem& problem;
  const Index K, C;
  Index stride;
  std::vector<Index> place, state;

 protected:
  void set_slope(Index cell, Index entered, Index t, double move, double tally) const {
    problem.moves.slope(cell, entered, t) =
        problem.kind == Moves::probabilities ? tally : move * tally;
  }
};

// A chain of higher order, whose cells are the last few states.
class Tuples : public Chain {
 public:
  Tuples(const Problem& problem, double) : Chain(problem), moves_(C, K), tallies_(C, K) {}

  void load(Index t) {
    for (Index i = 0; i < C; ++i) {
      for (Index k = 0; k < K; ++k) moves_[i][k] = problem.move(i, k, t);
    }
  }
  void predict(double* now, double* later) const {
    std::fill_n(later, stride, 0.0);
    for (Index i = 0, next = 0; i < C; ++i, next = following(next)) {
      for (Index k = 0; k < K; ++k) later[next + k] += now[i] * moves_[i][k];
    }
  }
  void pull(double* now, double* later, double* earlier) {
    for (Index i = 0, next = 0; i < C; ++i, next = following(next)) {
      double total = 0;
      for (Index k = 0; k < K; ++k) {
        total += moves_[i][k] * later[next + k];
        tallies_[i][k] += now[i] * later[next + k];
      }
      earlier[i] = total;
    }
  }
  void unload(Index t) {
    for (Index i = 0; i < C; ++i) {
      for (Index k = 0; k < K; ++k) set_slope(i, k, t, moves_[i][k], tallies_[i][k]);
      std::fill_n(tallies_[i], K, 0.0);
    }
  }

 private:
  Index following(Index next) const { return next + K < C ? next + K : 0; }

  Table moves_, tallies_;
};

// A semi-Markov chain, whose cells count a state's age. Leaving is a hazard times a jump, so a step
// costs C + K^2.
class Aggregates : public Chain {
 public:
  Aggregates(const Problem& problem, double)
      : Chain(problem),
        begin_(K + 1),
        last_(K),
        by_cell_(row_count, C + K * width),
        jumps_(K, K),
        jumped_(K, K),
        leaving_(K) {
    for (Index k = 0, i = 0; k < K; ++k) {
      for (Index age = 0; age < problem.sizes[k]; ++age, ++i) {
        place[i] = last_[k] = begin_[k] + age;
        state[i] = k;
      }
      begin_[k + 1] = padded(last_[k] + 1);
    }
    stride = begin_[K];
  }

  double* spread(double* by_state, double* by_cell) const {
    for (Index k = 0; k < K; ++k) {
      for (Index i = begin_[k]; i < begin_[k + 1]; i += width) at(by_cell + i) = all(by_state[k]);
    }
    return by_cell;
  }
  double* collect(double* by_cell, double* by_state) const {
    for (Index k = 0; k < K; ++k) {
      Lanes total{};
      for (Index i = begin_[k]; i < begin_[k + 1]; i += width) total += at(by_cell + i);
      by_state[k] = sum(total);
    }
    return by_state;
  }

  void load(Index t) {
    double likeliest = 0;
    for (Index i = 0; i < C; ++i) {
      Index own = state[i];
      double leaves = 0;
      for (Index k = 0; k < K; ++k) leaves += leaving_[k] = k == own ? 0 : problem.move(i, k, t);
      by_cell_[hazard][place[i]] = leaves;
      by_cell_[place[i] == last_[own] ? repeating : ageing][place[i]] = problem.move(i, own, t);
      if (place[i] != begin_[own] && leaves <= likeliest) continue;
      likeliest = leaves;
      for (Index k = 0; k < K; ++k) jumps_[own][k] = leaves > 0 ? leaving_[k] / leaves : 0;
    }
  }
  // Here and in `pull`, `later` has room for one number more, which is 0.
  void predict(double* now, double* later) {
    find_leaving(now);
    for (Index i = 0; i < stride; i += width) {
      write_anywhere(later + i + 1, at(now + i) * at(by_cell_[ageing] + i));
    }
    for (Index k = 0; k < K; ++k) {
      double entering = 0;
      for (Index j = 0; j < K; ++j) entering += leaving_[j] * jumps_[j][k];
      later[begin_[k]] = entering;
      later[last_[k]] += now[last_[k]] * by_cell_[repeating][last_[k]];
    }
  }
  void pull(double* now, double* later, double* earlier) {
    find_leaving(now);
    for (Index j = 0; j < K; ++j) {
      double onward = 0;
      for (Index k = 0; k < K; ++k) {
        double through = jumps_[j][k] * later[begin_[k]];
        onward += through;
        jumped_[j][k] += leaving_[j] * through;
      }
      for (Index i = begin_[j]; i < begin_[j + 1]; i += width) {
        Lanes aged = at(by_cell_[ageing] + i) * read_anywhere(later + i + 1);
        Lanes left = at(by_cell_[hazard] + i) * onward;
        at(by_cell_[stays] + i) += at(now + i) * aged;
        at(by_cell_[exits] + i) += at(now + i) * left;
        at(earlier + i) = aged + left;
      }
      double repeated = by_cell_[repeating][last_[j]] * later[last_[j]];
      by_cell_[repeats][last_[j]] += now[last_[j]] * repeated;
      earlier[last_[j]] += repeated;
    }
  }
  // A log move is a log hazard plus a log jump, so only the totals by cell and by jump matter.
  void unload(Index t) {
    for (Index i = 0; i < C; ++i) {
      double* counts = jumped_[state[i]];
      double total = std::accumulate(counts, counts + K, 0.0);
      for (Index k = 0; k < K; ++k) {
        problem.moves.slope(i, k, t) =
            total > 0 ? by_cell_[exits][place[i]] * (counts[k] / total) : 0;
      }
      problem.moves.slope(i, state[i], t) = by_cell_[stays][place[i]] + by_cell_[repeats][place[i]];
    }
    std::fill(by_cell_[stays], by_cell_[row_count], 0.0);
    std::fill(jumped_[0], jumped_[K], 0.0);
  }

 private:
  enum { hazard, ageing, repeating, stays, repeats, exits, row_count };

  void find_leaving(double* now) {
    for (Index k = 0; k < K; ++k) {
      Lanes total{};
      for (Index i = begin_[k]; i < begin_[k + 1]; i += width) {
        total += at(now + i) * at(by_cell_[hazard] + i);
      }
      leaving_[k] = sum(total);
    }
  }

  std::vector<Index> begin_, last_;
  Table by_cell_, jumps_, jumped_;
  std::vector<double> leaving_;
};
