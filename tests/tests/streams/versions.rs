//! An object that changes at the origin is never served as a mix of two versions.

use hearth_tests::{Answer, Client, SLICE, get_with, random_body};

use crate::{Dial, body, sleep_ms, start, tracked};

const LENGTH: usize = 2 * SLICE + 999;

/// Of the same length in every version, under the kind of validator that the path names.
fn version(path: &str, number: usize) -> Answer {
    let answer = Answer::ok(random_body(number as u64, LENGTH));
    match path {
        "/tagged.ts" => answer.header("etag", &format!("\"{number}\"")),
        "/dated.ts" => {
            answer.header("last-modified", &format!("Sun, 06 Nov 1994 08:49:3{number} GMT"))
        }
        _ => answer,
    }
}

const PATHS: [&str; 3] = ["/tagged.ts", "/dated.ts", "/bare.ts"];

#[tokio::test]
async fn an_encoder_that_reuses_names_is_followed_once_the_old_bytes_are_stale() {
    let (restarts, number) = Dial::pair();
    let script =
        move |asked: &hearth_tests::Asked| version(&asked.path, number.get()).cache("max-age=2");
    let (_origin, site) = start(3, "", script).await;
    for path in PATHS {
        assert!(body(&site.url(0, path)).await == random_body(0, LENGTH));
        // This one holds a part of the old version, and its neighbour all of it.
        get_with(&site.url(1, path), &[("range", "bytes=0-9")]).await.success().unwrap();
    }
    tracked(&site, 3).await;
    restarts.set(1);
    sleep_ms(2100).await;
    for path in PATHS {
        for url in [site.url(1, path), site.url(2, path), site.url(0, path), site.isp_url(path)] {
            assert!(body(&url).await == random_body(1, LENGTH), "{url}");
        }
    }
}

#[tokio::test]
async fn a_file_that_changes_between_two_slices_gives_one_version_or_fails() {
    for through_agent in [true, false] {
        let (edits, number) = Dial::pair();
        let script = move |asked: &hearth_tests::Asked| {
            version(&asked.path, number.get()).cache("max-age=3600")
        };
        let (_origin, site) = start(1, "", script).await;
        for path in PATHS {
            let url = if through_agent { site.url(0, path) } else { site.isp_url(path) };
            edits.set(0);
            let slice = Client::default().get_range(&url, 0..SLICE as u64).await.unwrap();
            assert!(slice.body == random_body(0, SLICE));
            edits.set(1);
            let new = random_body(1, LENGTH);
            if let Ok(whole) = Client::default().get(&url).await.and_then(|reply| reply.success()) {
                assert!(whole == new, "{url} is a mix");
            }
            assert!(body(&url).await == new, "{url} is not the new version at the second try");
        }
    }
}

#[tokio::test]
async fn a_download_that_is_resumed_after_a_change_is_not_spliced() {
    let (_origin, site) = start(1, "", |asked| match asked.earlier {
        0 => version(&asked.path, 0).cut_after(SLICE + 100_000),
        _ => version(&asked.path, 1),
    })
    .await;
    for path in PATHS {
        let (url, new) = (site.url(0, path), random_body(1, LENGTH));
        if let Ok(whole) = Client::default().get(&url).await.and_then(|reply| reply.success()) {
            assert!(whole == new, "{path} is a mix");
        }
        assert!(body(&url).await == new, "{path}");
    }
}
