"""The parts of curvature ADMM: its Hessians, the matrices on its links, and its Newton step."""
