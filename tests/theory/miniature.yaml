# Overrides that make every study of the theory take about a second.
theory:
  fig1c: {features: 50, smaller_features: [10], horizons: {first: 16, last: 64, count: 3}}
  fig2: {horizons: {first: 20, last: 200, count: 3}}
  fig3:
    horizons: {first: 8, last: 32, count: 3}
    scan_a: [1.5, 3.5]
    claim_pairs: [{a: 2.3, b: 1.5}, {a: 2, b: 3}]
    claim_horizons: {first: 8, last: 32, count: 3}
  fig5: {steps: 100}
  fig6:
    horizons: {first: 100, last: 1000, count: 3}
    long_horizons: {first: 100, last: 1e4, count: 3}
    claim_pairs: [{a: 1.5, b: 2}]
    fit_from: 100
  fig7:
    features: [4, 16]
    horizons: {first: 10, last: 1000, count: 3}
    compute: {first: 100, last: 1e4, count: 3}
    claim_pairs: []
    claim_horizons: {first: 100, last: 1000, count: 3}
    fit_from: 100
  fig8: {budgets: {first: 100, last: 1000, count: 3}, samples: 500}
  exponents: {horizons: {first: 30, last: 300, count: 3}, fit_from: 30}
  scaling_form: {xi: [0, 0.3], delta: [0, 5], horizons: {first: 1e6, last: 1e8, count: 3}}
  phase_map: {a: [1.5, 3], b: [1.5, 3], horizons: {first: 30, last: 300, count: 3}, steps: 100}
  sampled: {runs: 2000}
  degenerate: {samples: 1e5, steps: 2000}
  averaging:
    horizons: {first: 10, last: 90, count: 3}
    fit_from: 10
    steps: 30
    anytime_horizons: {first: 5, last: 20, count: 3}
    claim_pairs: []
  two_rates:
    pairs: [{a: 1.3, b: 2.8}]
    test_pairs: [{a: 2, b: 4}]
    horizons: {first: 8, last: 32, count: 3}
    fit_from: 8
    steps: 16
  momentum_limit:
    pairs: [{a: 1.3, b: 2.8}, {a: 1.5, b: 2}, {a: 2, b: 4}]
    horizons: {first: 8, last: 64, count: 4}
