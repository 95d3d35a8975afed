// Finds the cheapest exact recursion. targets.hpp includes this once for each width.

#include "lanes.hpp"

#include "chains.hpp"

#include "banded.hpp"
#include "emissions.hpp"
#include "log_space.hpp"
#include "normal_moves.hpp"
#include "rescaled.hpp"

// A leak of 0 asks for log space.
inline double attempt(const Problem& problem, double leak) {
  std::unique_ptr<Emissions> emissions(new_emissions(problem));
  if (!emissions->is_valid) return declined;
  problem.clear_slopes();
  double logp;
  if (leak == 0) {
    logp = log_space_logp(problem, *emissions);
  } else if (problem.kind == Moves::normal) {
    logp = rescaled_logp<NormalMoves>(problem, *emissions, leak);
  } else if (problem.kind == Moves::semi_markov) {
    logp = rescaled_logp<Aggregates>(problem, *emissions, leak);
  } else if (problem.cells() > problem.states()) {
    logp = rescaled_logp<Tuples>(problem, *emissions, leak);
  } else if (problem.states() <= 2 * width) {
    logp = rescaled_logp<Banded<width>>(problem, *emissions, leak);
  } else {
    logp = rescaled_logp<Banded<std::min<Index>(4 * width, 16)>>(problem, *emissions, leak);
  }
  if (problem.needs_slopes && std::isfinite(logp)) emissions->finish();
  return logp;
}

inline double log_likelihood(const Problem& problem) {
  if (problem.kind == Moves::normal && !NormalMoves::are_in_range(problem.moves)) return declined;
  double logp = declined;
  // A normal move is below 1e-22 beyond ten standard deviations, which makes a grid's band narrow.
  if (problem.states() > 24 && problem.cells() == problem.states()) logp = attempt(problem, 1e-22);
  if (std::isnan(logp)) logp = attempt(problem, 1e-100);
  // Normal moves in log space are left to the Stan code.
  return std::isnan(logp) && problem.kind != Moves::normal ? attempt(problem, 0) : logp;
}
