"""A toy concrete model, which conewalk runs once for each mix. Replace it with your own program.

It reads the variables from the file that its argument names, in the order of [variables] in
mix.toml. It prints the outputs, and then the price. An exit code other than 0 marks a failure.
"""

import sys
from pathlib import Path

cement, ash, water, sand, gravel = map(float, Path(sys.argv[1]).read_text().split())

# Hydration over 28 days, hour by hour. Ash reacts slowly, and only where cement already has.
reacted_cement = reacted_ash = 0.0
for _ in range(28 * 24):
    free_water = max(water - 0.7 * (reacted_cement + reacted_ash), 0) / water
    reacted_cement += 0.006 * free_water * (cement - reacted_cement)
    reacted_ash += 0.002 * free_water * (ash - reacted_ash) * reacted_cement / cement
gel = 2.06 * (reacted_cement + reacted_ash)
strength = 110 * (gel / (gel / 2.06 + water)) ** 3  # MPa

voids = 0.24 + 1.2 * (sand / (sand + gravel) - 0.4) ** 2
spare_paste = cement + ash + water - voids * (sand + gravel)
slump = 900 * spare_paste * (water + 0.3 * ash) / 0.2  # mm
if slump > 260:
    sys.exit(f"the mix segregates at a slump of {slump:.0f} mm")

price = 380 * cement + 110 * ash + 2 * water + 45 * sand + 38 * gravel
print(f"Strength: {strength:.6f} MPa")
print(f"Slump: {slump:.6f} mm")
print(price)
