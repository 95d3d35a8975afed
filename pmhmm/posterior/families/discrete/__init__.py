"""Results for HMMs of any order, HSMMs and observed chains."""
