#!/usr/bin/env bash
# ChannelSpin (Section 6.2): the circle, the spectral volumes, reconstructions and the FSC curves.
# The full size runs the method as published; the quick one runs the defaults on smaller images.
# Usage: spin.sh FOLDER [quick]
set -euo pipefail
out=$1 size=() method=(--paper)
[ "${2:-}" = quick ] && size=(--box 32 -n 2000 --noise 1) method=(-r 15)

specvols simulate spin -o "$out/data" "${size[@]}" --force
specvols run "$out/data/particles.star" -o "$out/job" -q 4 "${method[@]}"
specvols fsc "$out/job" "$out/data" -o "$out/fsc.star" --force
python "$(dirname "$0")/figures.py" "$out" embedding volumes reconstructions
