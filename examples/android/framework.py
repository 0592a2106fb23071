"""What the zygotes preload, and so what the system server and every app start with."""

import os

# Tells one life of a zygote from the next.
GENERATION = os.urandom(4).hex()
