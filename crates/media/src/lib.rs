//! HLS, DASH and MP4: URL rewriting, renditions and segments.
