"""The forward, backward, Viterbi and sampling recursions, written once for every structure."""
