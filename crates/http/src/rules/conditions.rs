//! Conditional requests (RFC 9110, section 13).

use http::header::*;
use http::{HeaderMap, StatusCode};

use super::headers::{date_ms, text};

/// 304 or 412 if the request's conditions call for it, given the object's headers.
pub fn precondition(request: &HeaderMap, object: &HeaderMap) -> Option<StatusCode> {
    let modified_after = |name| Some(date_ms(request, name)? < date_ms(object, LAST_MODIFIED)?);
    let matches = |name, strongly: bool| {
        let ours = text(object, ETAG).filter(|tag| !(strongly && tag.starts_with("W/")));
        let ours = ours.map(|tag| tag.trim_start_matches("W/"));
        let lists = request.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        lists.flat_map(entity_tags).any(|tag| {
            tag == "*" || Some(if strongly { tag } else { tag.trim_start_matches("W/") }) == ours
        })
    };
    let failed = if request.contains_key(IF_MATCH) {
        !matches(IF_MATCH, true)
    } else {
        modified_after(IF_UNMODIFIED_SINCE) == Some(true)
    };
    let unchanged = if request.contains_key(IF_NONE_MATCH) {
        matches(IF_NONE_MATCH, false)
    } else {
        modified_after(IF_MODIFIED_SINCE) == Some(false)
    };
    failed
        .then_some(StatusCode::PRECONDITION_FAILED)
        .or(unchanged.then_some(StatusCode::NOT_MODIFIED))
}

/// Whether `If-Range`, if there is one, lets the request have its ranges.
pub fn range_applies(request: &HeaderMap, object: &HeaderMap) -> bool {
    match text(request, IF_RANGE) {
        None => !request.contains_key(IF_RANGE),
        Some(weak) if weak.starts_with("W/") => false,
        Some(validator) => {
            [ETAG, LAST_MODIFIED].into_iter().any(|name| text(object, name) == Some(validator))
        }
    }
}

/// Splits a list at the commas that stand outside quotes.
fn entity_tags(list: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let separates = move |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    };
    list.split(separates).map(str::trim)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

    fn map(pairs: &[(HeaderName, &'static str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (name.clone(), HeaderValue::from_static(value))).collect()
    }

    #[test]
    fn tags_take_precedence_over_dates() {
        let object = map(&[(ETAG, "\"a,b\""), (LAST_MODIFIED, MODIFIED)]);
        let status = |request: &[_]| precondition(&map(request), &object).map(u16::from);
        assert_eq!(status(&[(IF_NONE_MATCH, "\"x\", W/\"a,b\"")]), Some(304));
        assert_eq!(status(&[(IF_MODIFIED_SINCE, MODIFIED)]), Some(304));
        assert_eq!(status(&[(IF_NONE_MATCH, "\"x\""), (IF_MODIFIED_SINCE, MODIFIED)]), None);
        assert_eq!(status(&[(IF_MATCH, "W/\"a,b\"")]), Some(412));
        assert_eq!(status(&[(IF_UNMODIFIED_SINCE, "Sat, 05 Nov 1994 08:49:37 GMT")]), Some(412));
        let applies = |validator| range_applies(&map(&[(IF_RANGE, validator)]), &object);
        assert_eq!(
            ["\"a,b\"", MODIFIED, "W/\"a,b\"", "\"x\""].map(applies),
            [true, true, false, false]
        );
    }
}
