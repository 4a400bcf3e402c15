#!/usr/bin/env bash
# The 3D clock (Appendix B): projections without noise or CTF. The full size needs 27 GB of disk.
# It uses the default solvers, since the paper's need about 60 GB of memory at 256 px.
# Usage: clock3d.sh FOLDER [quick]
set -euo pipefail
out=$1 size=()
[ "${2:-}" = quick ] && size=(--box 32 -n 1500)

specvols simulate clock3d -o "$out/data" "${size[@]}" --force
specvols run "$out/data/particles.star" -o "$out/job" -q 8 -r 15
python "$(dirname "$0")/figures.py" "$out" volumes reconstructions embedding
