#!/usr/bin/env bash
# The 2D clock (Section 6.1): clean, noisy and reconstructed faces, and the spectral images.
# Usage: clock2d.sh FOLDER [quick]
set -euo pipefail
out=$1 size=()
[ "${2:-}" = quick ] && size=(--box 48 -n 1500)

specvols simulate clock2d -o "$out/data" "${size[@]}" --force
specvols run "$out/data/particles.mrcs" -o "$out/job" --paper -r 15
python "$(dirname "$0")/figures.py" "$out" faces volumes embedding
