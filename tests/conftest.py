import os

import jax

# The tests compile many programs and run each briefly, so quick compilation beats quick code. An
# empty XLA_FLAGS asks for quick code. XLA aborts on a flag that it no longer knows.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
if jax.__version_info__[:2] == (0, 10):
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.environ['XLA_FLAGS']}"

jax.config.update("jax_numpy_rank_promotion", "raise")
