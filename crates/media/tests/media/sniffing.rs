use hearth_media::{Format, Sniff, sniff};

#[test]
fn manifests_are_known_however_their_bytes_arrive() {
    for (format, text) in [
        (Format::Hls, "#EXTM3U"),
        (Format::Hls, "\u{feff}\r\n  #EXTM3U"),
        (Format::Dash, "<MPD>"),
        (Format::Dash, "\u{feff}<?xml version='1.0'?>\n<!-- <html> -->\n<dash:MPD\n"),
        (Format::Dash, "<!DOCTYPE MPD [ <!ENTITY a 'b'> ]><MPD "),
    ] {
        let utf16 = format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
        let little = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = utf16.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes().to_vec(), little, big] {
            assert_eq!(sniff(&bytes), Sniff::Manifest(format), "{text}");
            for cut in 0..bytes.len() {
                assert_eq!(sniff(&bytes[..cut]), Sniff::NeedMore, "{text} cut at {cut}");
            }
        }
    }
}

#[test]
fn other_content_is_turned_down_early() {
    let media: [&[u8]; 6] = [b"\0", b"G", b"\x1a", b"\xff\xf1", b"I", b"W"];
    let text: [&[u8]; 5] = [b"{", b"]", b"#EXTINF", b"<MPDX ", b"<!DOCTYPE html><html>"];
    for bytes in media.into_iter().chain(text) {
        assert_eq!(sniff(bytes), Sniff::Other, "{bytes:?}");
    }
}

#[test]
fn four_kibibytes_always_decide() {
    for start in ["", "<!--", "<?", "<"] {
        let filler = if start.is_empty() { " " } else { "a" };
        let text = format!("{start}{}", filler.repeat(4096 - start.len()));
        assert_eq!(sniff(&text.as_bytes()[..4095]), Sniff::NeedMore);
        assert_eq!(sniff(text.as_bytes()), Sniff::Other);
    }
}
