//! The frame and the parts of both daemons' status pages.
//!
//! A page is one response that loads nothing else, and it reads the same without JavaScript.

mod html;

use std::fmt::Display;

use hearth_http::body::{Body, own_response};
use hearth_policy::tier::ByTier;
use hearth_policy::units::Size;
pub use html::{Html, Part};
use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderValue, Response, StatusCode};

use crate::html;
use crate::status::{CacheStatus, CommonStatus};

/// The whole page of the daemon whose job is `role`.
pub fn respond(role: &'static str, status: &CommonStatus, content: Html) -> Response<Body> {
    let nonce = format!("{:x}", getrandom::u64().unwrap_or(status.uptime_seconds));
    let page = html!(
        "<!doctype html><html lang=en><meta charset=utf-8>\
         <meta name=viewport content=\"width=device-width,initial-scale=1\">\
         <link rel=icon href=data:,><title>Hearth {}</title><style nonce={}>{}</style>\
         <p id=offline role=alert hidden>Hearth does not answer, so these figures are old.</p>\
         <main><h1>Hearth <span>{}</span></h1>{}\
         <footer>Version {} · counting for {} · <a href=status.json>status.json</a> · \
         <a href=metrics>metrics</a><br>{}</footer></main><script nonce={}>{}</script></html>",
        role,
        nonce,
        Html::literal(include_str!("style.css")),
        role,
        content,
        status.version,
        duration(status.uptime_seconds),
        status.peer_id,
        nonce,
        Html::literal(include_str!("refresh.js")),
    );
    let mut response = own_response(StatusCode::OK, "text/html; charset=utf-8", page.into_string());
    let policy = format!(
        "default-src 'none'; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; frame-ancestors 'none'"
    );
    if let Ok(policy) = HeaderValue::try_from(policy) {
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, policy);
    }
    response
}

/// How a state should strike the reader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    /// It works.
    Good,
    /// It is as the owner chose.
    Plain,
    /// It works less well than it could.
    Warn,
    /// It does not work.
    Bad,
}

impl Tone {
    fn class(self) -> &'static str {
        ["good", "plain", "warn", "bad"][self as usize]
    }

    /// A state in a box of its own, with its explanation.
    pub fn notice(self, state: impl Display, detail: impl Display) -> Html {
        html!("<p class=\"notice {}\"><b>{}</b> {}</p>", self.class(), state, detail)
    }

    /// A state in a word or two.
    pub fn word(self, state: impl Display) -> Html {
        html!("<span class=\"state {}\">{}</span>", self.class(), state)
    }
}

/// A row of headline figures, each with its label and a remark.
pub fn figures(figures: &[(&'static str, String, String)]) -> Html {
    let each = figures.iter().map(|(label, value, remark)| {
        html!("<div class=figure><dt>{}</dt><dd><b>{}</b>{}</dd></div>", label, value, remark)
    });
    html!("<dl class=figures>{}</dl>", each.collect::<Html>())
}

/// The headline figure of a disk cache.
pub fn cache_figure(cache: &CacheStatus) -> (&'static str, String, String) {
    match cache.state {
        "ok" => ("Cache", Size(cache.bytes).to_string(), format!("of {}", Size(cache.capacity))),
        "off" => ("Cache", "Off".to_owned(), "nothing is kept".to_owned()),
        _ => ("Cache", "Failed".to_owned(), cache.error.clone().unwrap_or_default()),
    }
}

/// A card with a heading.
pub fn section(heading: &'static str, content: Html) -> Html {
    html!("<section><h2>{}</h2>{}</section>", heading, content)
}

/// A table that turns into a list at phone width, or the sentence `empty` if it has no rows.
pub fn table<const N: usize>(
    headings: [&'static str; N],
    rows: impl IntoIterator<Item = [Html; N]>,
    empty: &'static str,
) -> Html {
    let cell =
        |(heading, cell): (&str, Html)| html!("<td data-label=\"{}\">{}</td>", heading, cell);
    let row =
        |cells| html!("<tr>{}</tr>", std::iter::zip(headings, cells).map(cell).collect::<Html>());
    let mut rows = rows.into_iter().map(row).peekable();
    if rows.peek().is_none() {
        return html!("<p class=soft>{}</p>", empty);
    }
    let head: Html = headings.iter().map(|heading| html!("<th>{}</th>", heading)).collect();
    html!(
        "<table><thead><tr>{}</tr></thead><tbody>{}</tbody></table>",
        head,
        rows.collect::<Html>()
    )
}

/// `count` with its noun, which gets an s unless there is one.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A title's key as people read it: percent escapes decoded, and cut in the middle if it is long.
pub fn title(key: &str) -> Html {
    const KEPT_AT_EACH_END: usize = 70;
    let mut name: Vec<char> =
        percent_encoding::percent_decode_str(key).decode_utf8_lossy().chars().collect();
    if name.len() > 2 * KEPT_AT_EACH_END {
        name.splice(KEPT_AT_EACH_END..name.len() - KEPT_AT_EACH_END, ['…']);
    }
    html!("<bdi class=name>{}</bdi>", String::from_iter(name))
}

/// Each tier's class in the style sheet with its bytes, nearest tier first.
pub fn tiers(bytes: ByTier) -> [(&'static str, u64); 4] {
    [("local", bytes.local), ("peer", bytes.peer), ("isp", bytes.isp), ("origin", bytes.origin)]
}

/// The bytes of all tiers.
pub fn total(bytes: ByTier) -> u64 {
    bytes.total()
}

/// A bar that is split by tier.
pub fn tier_bar(bytes: ByTier) -> Html {
    let (mut left, whole) = (0.0, total(bytes).max(1) as f64);
    let parts = tiers(bytes).map(|(class, bytes)| {
        let width = 100.0 * bytes as f64 / whole;
        left += width;
        let (x, width) = (format!("{:.2}%", left - width), format!("{width:.2}%"));
        html!("<rect class={} x={} width={} height=100% />", class, x, width)
    });
    let shares = tiers(bytes).map(|(name, part)| format!("{name} {}", percent(part, total(bytes))));
    html!(
        "<svg class=bar role=img aria-label=\"{}\"><rect width=100% height=100% />{}</svg>",
        shares.join(", "),
        Html::from_iter(parts)
    )
}

/// The key to the tiers' colours, with their bytes. `names` go nearest tier first.
pub fn legend(names: [&'static str; 4], bytes: ByTier) -> Html {
    let items = std::iter::zip(names, tiers(bytes)).map(|(name, (class, part))| {
        let share = percent(part, total(bytes));
        html!(
            "<li class={}>{} <b>{}</b> <span class=soft>{}</span></li>",
            class,
            name,
            Size(part),
            share
        )
    });
    html!("<ul class=legend>{}</ul>", items.collect::<Html>())
}

/// `part` of `whole` in whole percent, rounded down so that 100% means all.
pub fn percent(part: u64, whole: u64) -> String {
    format!("{}%", u128::from(part) * 100 / u128::from(whole.max(1)))
}

/// A length of time in its largest fitting unit.
pub fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86400),
    }
}
