// The forward recursion on rescaled probabilities, and its adjoint, for every chain. targets.hpp
// includes this once for each width.
//
// Rescaling loses what underflows, and a band loses the moves outside it. So each step adds `leak`
// to every cell, which is more than either can take, and the likelihood with the leak is an upper
// bound. The share of it that never uses the leak is a lower bound. The backward pass counts the
// expected uses, and the result stands only if there are almost none.

constexpr double most_leaked = 1e-12;
constexpr Index overhang = 4 * width;  // how far beyond a row a chain may read and write

// Turn logarithms into probabilities of which the largest is 1, and return the logarithm of that.
// It is NaN if any is NaN or +inf.
inline double exponentiate(double* logs, Index size) {
  Lanes top = all(-infinity), faults{};
  for (Index i = 0; i < size; i += width) {
    top = larger(top, at(logs + i));
    faults += where(~(Bits)(at(logs + i) < infinity), at(logs + i));
  }
  double shift = largest(top);
  for (Index i = 0; i < size; i += width) at(logs + i) = exponential(at(logs + i) - shift);
  return sum(faults) == 0 ? shift : declined;
}

// Multiply by the emissions and rescale to a sum of 1. Return the sum before that.
inline double update(double* weights, double* leaks, double* emitted, double* updated, Index size) {
  Lanes total{};
  for (Index i = 0; i < size; i += width) {
    total += at(updated + i) = (at(weights + i) + at(leaks + i)) * at(emitted + i);
  }
  double mass = sum(total), scale = 1 / mass;
  for (Index i = 0; i < size; i += width) at(updated + i) *= scale;
  return mass;
}

// Return log p(y) and fill in the derivatives, or return NaN.
template <class Kind>
double rescaled_logp(const Problem& problem, Emissions& emissions, double leak) {
  Kind chain(problem, leak);
  const Index T = problem.steps(), size = chain.stride, states = padded(chain.K);
  Workspace& workspace = Workspace::of_this_thread();
  double* emitted = workspace.emitted.reserve(T * states);
  double* filtered = workspace.filtered.reserve(T * size + overhang);
  double* masses = workspace.masses.reserve(T);
  Table rows(6, size + overhang);
  double *leaks = rows[0], *by_cell = rows[1], *moved = rows[2], *future = rows[3];
  double *smoothed = rows[4], *by_state = rows[5];

  // The start joins the first emission in logarithms, where it may be as small as it likes.
  emissions.log_densities(0, emitted);
  double logp = -infinity;
  for (Index i = 0; i < chain.C; ++i) {
    if (problem.log_init(i) > -infinity) logp = std::max(logp, emitted[chain.state[i]]);
  }
  std::fill_n(filtered, size, -infinity);
  for (Index i = 0; i < chain.C; ++i) {
    filtered[chain.place[i]] = problem.log_init(i) + (emitted[chain.state[i]] - logp);
    leaks[chain.place[i]] = leak;
  }
  logp += exponentiate(filtered, size);
  double product = std::accumulate(filtered, filtered + size, 0.0);
  for (Index i = 0; i < size; ++i) filtered[i] /= product;

  if (!problem.varies()) chain.load(0);
  for (Index t = 1, ready = 1; t < T; ++t) {
    // Emissions run ahead, so that the processor has them to do while a step waits for its sum.
    for (; ready < std::min(t + 2, T); ++ready) {
      emissions.log_densities(ready, emitted + ready * states);
      logp += exponentiate(emitted + ready * states, states);
    }
    if (!std::isfinite(logp)) return declined;
    if (problem.varies()) chain.load(t);
    chain.predict(filtered + (t - 1) * size, moved);
    double* emits = chain.spread(emitted + t * states, by_cell);
    product *= masses[t] = update(moved, leaks, emits, filtered + t * size, size);
    if (product < 1e-150) logp += std::log(product), product = 1;
  }

  if (!std::isfinite(logp)) return declined;

  std::fill_n(future, size, 1.0);
  double leaked = 0, carried = 0;  // `carried` is the part of each cell's future that leaks
  for (Index t = T - 1;; --t) {
    double* now = filtered + t * size;
    if (t >= 4) {  // processors do not foresee rows that are read forwards in backward order
      for (Index i = 0; i < size; i += 8) __builtin_prefetch(now - 4 * size + i);
      for (Index i = 0; i < states; i += 8) __builtin_prefetch(emitted + (t - 4) * states + i);
    }
    for (Index i = 0; i < size; i += width) {
      at(future + i) += carried;
      at(smoothed + i) = at(now + i) * at(future + i);
    }
    if (problem.needs_slopes) emissions.weigh(t, chain.collect(smoothed, by_state));
    if (t == 0) break;
    double* emits = chain.spread(emitted + t * states, by_cell);
    double scale = 1 / masses[t];
    Lanes uses{};
    for (Index i = 0; i < size; i += width) {
      uses += at(leaks + i) * (at(moved + i) = at(future + i) * (at(emits + i) * scale));
    }
    leaked += carried = sum(uses);
    if (!(leaked <= most_leaked)) return declined;
    if (problem.varies()) chain.load(t);
    chain.pull(now - size, moved, future);
    if (problem.varies()) chain.unload(t);
  }
  if (!problem.varies()) chain.unload(0);
  for (Index i = 0; i < chain.C; ++i) problem.log_init.slope(i) = smoothed[chain.place[i]];
  return logp + std::log(product);
}
