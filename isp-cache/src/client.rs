//! What the commands share: asking the running node, and reading `--header`.

use std::time::Duration;

use anyhow::Context;
use hearth_daemon::control;
use hearth_http::rules::headers::keep_end_to_end;
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::Config;

/// Sends JSON to the admin port, and reads the JSON that comes back.
pub(crate) async fn ask_node<T: DeserializeOwned>(
    config: &Config,
    (method, path): (Method, &str),
    body: Option<&impl Serialize>,
    limit: Duration,
) -> anyhow::Result<T> {
    let mut request = Request::builder().method(method).uri(path);
    if let Some(token) = &config.file.admin_token {
        request = request.header(AUTHORIZATION, format!("Bearer {token}"));
    }
    let body = body.map(serde_json::to_vec).transpose()?.unwrap_or_default();
    let answer = control::ask(config.file.admin.0, request.body(body.into())?, limit).await?;
    serde_json::from_slice(&answer).context("that is no ISP node's answer")
}

/// Headers as they are typed, less those that are not for the origin.
pub(crate) fn parse_headers(lines: &[String]) -> anyhow::Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for line in lines {
        let header = line.split_once(':').and_then(|(name, value)| {
            HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value.trim()).ok())
        });
        let (name, value) = header.context("write --header like 'Cookie: session=1'")?;
        headers.append(name, value);
    }
    keep_end_to_end(&mut headers);
    headers.remove(HOST);
    Ok(headers)
}
