"""How work reaches the hardware: devices, compiled programs, keys, threads and hosts."""
