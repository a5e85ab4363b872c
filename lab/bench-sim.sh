#!/bin/sh
# Measures the simulator's and the optimisers' time and memory. Needs GNU time and awk.
# Usage: lab/bench-sim.sh [PATH TO hearth]
set -eu
if [ $# -eq 0 ]; then
    cd "$(dirname "$0")/.."
    cargo build --release -p hearth-lab
fi
hearth=${1:-target/release/hearth}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

measure() {
    label=$1
    shift
    /usr/bin/time -o "$scratch/time" -f '%e %U %M' "$hearth" "$@" --no-report >"$scratch/out"
    awk -v label="$label" '{ printf "%-34s %7.2f s %7.2f s CPU %6d MiB\n", label, $1, $2, $3 / 1024 }' "$scratch/time"
}

# A combined log of $1 lines: 2000 viewers, 50000 segments with skewed demand, ten requests a second.
make_log() {
    awk -v lines="$1" 'BEGIN {
        srand(1)
        for (n = 0; n < lines; n++) {
            t = int(n / 10); viewer = int(rand() * 2000)
            printf "10.0.%d.%d - - [%02d/Jan/2025:%02d:%02d:%02d +0000] \"GET /v/%d.ts HTTP/1.1\" 200 1500000 \"-\" \"player\"\n",
                viewer / 250, viewer % 250, 1 + t / 86400, t / 3600 % 24, t / 60 % 60, t % 60, 50000 * rand() ^ 5
        }
    }' >"$scratch/log"
}

measure "tiers, defaults" sim tiers
measure "tiers, 1e6 homes, 1e7 requests" sim tiers --set users=1000000 --set rate=100 \
    --set warmup=6000000 --set requests=4000000
measure "tiers, preload" sim tiers --set uplink_mean=200kbit --set preload=true
measure "dascache, the thesis's size" sim dascache
grep bound "$scratch/out"
for lines in 500000 5000000; do
    make_log "$lines"
    # Disks that fill early in both runs, so that both measure the same steady state.
    measure "replay, $lines lines" sim replay "$scratch/log" --set theta=2x --set disk=64M
done
