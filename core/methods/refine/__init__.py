"""Corrects any change map from a few examples.

1. `prior` says how sure the first map is of each pixel.
2. `looks` describes the ground, block by block.
3. `examples` turns the user's points, lines and polygons into clicks, and `patches` adds some where a click
   plainly means a whole field or roof.
4. `lesson` spreads the clicks to like ground.
5. `advice` finds the place where one more click would teach most.
"""

from __future__ import annotations
