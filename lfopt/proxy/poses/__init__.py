"""Photometric refinement of camera poses.

1. `facets`: the starting mesh is cut into small planes, each with a depth and two slopes. They move independently,
   because a mesh made with wrong poses has the wrong shape and often the wrong connections.
2. `photo_consistency`: a facet carries a patch from its own view into others. Each patch is brought to zero mean and
   unit length, which removes exposure.
3. `adjustment`: LM solves for poses and facets together, coarse to fine. The `prior` fixes the world frame, and keeps a
   long camera path from drifting away from the held-out cameras, which are not refined.
4. `evidence`: a trial adjusts all cameras on some facets, and is validated on the rest. Only the cameras that
   clearly gain there are then adjusted, on all facets.
"""
