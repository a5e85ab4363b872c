#!/bin/sh
# Makes the clip that `hearth demo` embeds: ffmpeg's test pattern and a beep each second,
# as 16 HLS segments of one second. The result is committed, so building needs no ffmpeg.
set -eu
cd "$(dirname "$0")"

ffmpeg -hide_banner -loglevel error -y \
    -f lavfi -i testsrc2=size=640x360:rate=25 \
    -f lavfi -i sine=frequency=220:beep_factor=4:sample_rate=48000 \
    -t 16 -af volume=0.3 -threads 1 -fflags +bitexact -flags +bitexact \
    -c:v libx264 -preset slow -profile:v main -pix_fmt yuv420p \
    -b:v 560k -maxrate 560k -bufsize 280k -g 25 -sc_threshold 0 \
    -c:a aac -b:a 32k -ac 1 \
    -f hls -hls_time 1 -hls_playlist_type vod -hls_flags independent_segments \
    -hls_segment_filename %d.ts -master_pl_name master.m3u8 index.m3u8
