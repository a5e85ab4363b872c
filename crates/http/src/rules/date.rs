//! The three forms of an HTTP date (RFC 9110, section 5.6.7), in any letter case.

use crate::clock::unix_ms;

/// Unix milliseconds.
pub fn parse(text: &str) -> Option<i64> {
    let time = httpdate::parse_http_date(text);
    time.or_else(|_| httpdate::parse_http_date(&in_standard_case(text))).ok().map(unix_ms)
}

fn in_standard_case(text: &str) -> String {
    let mut in_word = false;
    let recase = |c: char| match std::mem::replace(&mut in_word, c.is_ascii_alphabetic()) {
        true => c.to_ascii_lowercase(),
        false => c.to_ascii_uppercase(),
    };
    text.chars().map(recase).collect::<String>().replace("Gmt", "GMT")
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_form_is_read_in_any_case() {
        for date in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
        ] {
            for text in [date.to_owned(), date.to_lowercase(), date.to_uppercase()] {
                assert_eq!(super::parse(&text), Some(784_111_777_000), "{text}");
            }
        }
        assert_eq!(super::parse("0"), None);
    }
}
