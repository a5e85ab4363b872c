//! Markup into which text from outside can only go as text.

use std::fmt::{self, Write};

/// Markup. Only literals get in unescaped.
#[derive(Debug, Default, Clone)]
pub struct Html(String);

impl Html {
    /// Markup written in the source.
    pub fn literal(markup: &'static str) -> Self {
        Self(markup.to_owned())
    }

    /// Fills each `{}` of `template` with the next part. [`html!`](crate::html) is shorter.
    pub fn fill(template: &'static str, parts: &[&dyn Part]) -> Self {
        debug_assert_eq!(template.matches("{}").count(), parts.len(), "{template}");
        let (mut html, mut parts) = (Self::default(), parts.iter());
        for markup in template.split("{}") {
            html.0.push_str(markup);
            if let Some(part) = parts.next() {
                part.append_to(&mut html);
            }
        }
        html
    }

    pub(super) fn into_string(self) -> String {
        self.0
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Html>>(pieces: I) -> Self {
        Self(pieces.into_iter().map(|piece| piece.0).collect())
    }
}

/// What can fill a gap: markup as it is, and anything printable as text.
pub trait Part {
    /// Adds itself to the end of `html`.
    fn append_to(&self, html: &mut Html);
}

impl Part for Html {
    fn append_to(&self, html: &mut Html) {
        html.0.push_str(&self.0);
    }
}

impl<T: fmt::Display> Part for T {
    fn append_to(&self, html: &mut Html) {
        for c in self.to_string().chars() {
            match c {
                '<' | '>' | '&' | '"' | '\'' => drop(write!(html.0, "&#{};", u32::from(c))),
                // These would let a title reorder the text around it.
                '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => html.0.push('\u{fffd}'),
                _ if c.is_control() => html.0.push('\u{fffd}'),
                _ => html.0.push(c),
            }
        }
    }
}

/// Like `format!` with plain `{}` gaps, but escapes every argument that is not [`Html`].
#[macro_export]
macro_rules! html {
    ($template:literal $(, $part:expr)* $(,)?) => {
        $crate::page::Html::fill($template, &[$(&$part),*])
    };
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_stays_text_and_markup_nests() {
        let inner = html!("<b title=\"{}\">{}</b>", "\"{}'", "<i>&\u{202e}");
        assert_eq!(
            html!("<p>{}</p>", inner).into_string(),
            "<p><b title=\"&#34;{}&#39;\">&#60;i&#62;&#38;\u{fffd}</b></p>"
        );
    }
}
