//! `Set-Cookie` for an origin that a player reaches under another host and path.

/// `cookie` without its `Domain`, and with its `Path` moved from below `root` to below `local`.
pub fn moved(cookie: &str, root: &str, local: &str) -> String {
    let mut attributes = cookie.split(';');
    let mut moved = attributes.next().unwrap_or_default().to_owned();
    // Browsers refuse these with any path but `/`.
    let stays = moved.trim_start().starts_with("__Host-");
    for attribute in attributes {
        let (name, path) = attribute.split_once('=').unwrap_or((attribute, ""));
        let path = path.trim();
        match name.trim().to_ascii_lowercase().as_str() {
            "domain" => {}
            "path" if !stays && path.starts_with('/') => {
                let above = root.starts_with(path).then_some("");
                match path.strip_prefix(root).or(above) {
                    Some(rest) => moved.extend(["; Path=", local, rest]),
                    None => moved.extend([";", attribute]),
                }
            }
            _ => moved.extend([";", attribute]),
        }
    }
    moved
}

#[cfg(test)]
mod tests {
    #[test]
    fn paths_at_above_and_below_the_root_move() {
        for (cookie, expected) in [
            ("a=1; Path=/vod/x;Secure", "a=1; Path=/v/demo/x;Secure"),
            ("path=/; PATH = /vod; domain=a.example", "path=/; Path=/v/demo/"),
            ("a=1; Path=/", "a=1; Path=/v/demo/"),
            ("a=1; Path=/other", "a=1; Path=/other"),
            ("__Host-a=1; Path=/", "__Host-a=1; Path=/"),
        ] {
            assert_eq!(super::moved(cookie, "/vod/", "/v/demo/"), expected);
        }
    }
}
