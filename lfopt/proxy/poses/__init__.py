"""Photometric adjustment of camera poses: `correction` in every run's stereo, or `refinement` on request.

1. `facets`: a surface is cut into small planes, each with a depth and two slopes. They move independently, because
   a surface made with wrong poses has the wrong shape and often the wrong connections.
2. `photo_consistency`: a facet carries a patch from its own view into others. Each patch is brought to zero mean and
   unit length, which removes exposure.
3. `adjustment`: LM solves for poses and facets together, coarse to fine. The `prior` fixes the world frame, and keeps a
   long camera path from drifting away from the held-out cameras, which are not refined.
4. `evidence`: a trial adjusts all cameras on some facets, and is validated on the rest. A correction tries some
   views, and moves all cameras or none. A refinement tries all, and moves those that clearly gain.
"""
