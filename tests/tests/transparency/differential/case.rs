//! One case: how an origin behaves, who its viewers are, and what happens in which order.

use std::ops::Range;
use std::time::Duration;

use crate::stage::Place;

pub const TOKEN_TTL: Duration = Duration::from_millis(500);
pub const LIVE_MANIFEST_TTL: Duration = Duration::from_millis(100);
pub const SEGMENT_TTL: Duration = Duration::from_secs(3600);

/// The segments in a live playlist.
pub const WINDOW: u32 = 3;

/// An origin in the node's config.
#[derive(Debug)]
pub struct Configured {
    pub name: &'static str,
    pub keys: &'static str,
    /// Where credentials travel, given those keys.
    pub carriers: &'static [Carrier],
}

pub const ORIGINS: [Configured; 6] = {
    use Carrier::*;
    [
        Configured { name: "demo", keys: "", carriers: &[Cookie, Cookie, Authorization] },
        Configured {
            name: "query",
            keys: "token_params = ['t']",
            carriers: &[Query, Query, Cookie],
        },
        Configured {
            name: "folder",
            keys: "token_params = ['t']\ntoken_scope = 'folder'",
            carriers: &[Query, Query, Cookie],
        },
        Configured { name: "path", keys: "token_segment = 2", carriers: &[Path] },
        Configured { name: "cookies", keys: "token_cookies = ['session']", carriers: &[Cookie] },
        Configured {
            name: "headers",
            keys: "token_headers = ['X-Api-Key']",
            carriers: &[Header, Header, Cookie],
        },
    ]
};

#[derive(Debug)]
pub struct Case {
    /// Its files are at `/ORIGIN/NUMBER/`, then the token if that is in the path.
    pub number: u64,
    pub origin: &'static Configured,
    pub conduct: Conduct,
    pub viewers: Vec<Viewer>,
    pub files: Vec<File>,
    pub steps: Vec<Step>,
}

/// What holds for all of a case's files.
#[derive(Debug)]
pub struct Conduct {
    pub content: Content,
    pub refusal: Refusal,
    /// Whether refusals carry the lifetime of the file that they refuse.
    pub refusals_have_lifetimes: bool,
    pub head: Head,
    pub honours_ranges: bool,
}

/// Who gets which bytes of a guarded file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    /// Everybody gets the same.
    Open,
    /// Subscribers get the same, and the others are refused.
    Subscribers,
    /// Subscribers get the film, and the others a preview.
    Preview { same_length: bool },
    /// Each subscriber gets a watermark, and the others are refused.
    Watermarked,
}

#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    Status(u16),
    /// A 302 to the file of this index.
    Login(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Head {
    Works,
    Status(u16),
    HangsUp,
    LacksValidators,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    Cookie,
    Authorization,
    Query,
    Path,
    Header,
}

#[derive(Debug)]
pub struct Viewer {
    /// Its credential, and how it is sent. All are of one length.
    pub secret: Option<(Carrier, String)>,
    /// Whether the origin accepts that at first.
    pub subscribed: bool,
    /// Whether it also sends a cookie that the origin ignores.
    pub tracked: bool,
    pub place: Place,
}

#[derive(Debug)]
pub struct File {
    pub path: String,
    pub kind: Kind,
    pub guarded: bool,
    pub length: usize,
    pub lifetime: Lifetime,
    pub validator: Validator,
    /// The edition, if any, in which it has this status and no body.
    pub missing: Option<(u32, u16)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Video,
    /// `echoes` if the viewer's credential is written into it.
    Text {
        content_type: &'static str,
        echoes: bool,
    },
    /// A live playlist, whose edition is its sequence number. It is file 0, and segment N is N + 1.
    Playlist,
    /// Each edition leads to the other of two files.
    Redirect {
        status: u16,
        targets: [usize; 2],
    },
}

/// What the origin states, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    Unstated,
    MaxAge(u64),
    Public(u64),
    /// `s-maxage`, beside a `max-age` of an hour.
    Shared(u64),
    Expires(u64),
    /// `CDN-Cache-Control`, beside a `Cache-Control` that says otherwise.
    Targeted(u64),
    /// A directive that forbids reuse, and the header that holds it.
    Forbidden(&'static str, &'static str),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validator {
    Strong,
    Weak,
    Date,
    None,
}

#[derive(Clone, Debug)]
pub enum Step {
    Ask(Ask),
    /// The file gets its next edition.
    Change(usize),
    /// The viewer's subscription ends.
    Revoke(usize),
    /// The live playlist moves on to this sequence number.
    Advance(u32),
    /// The live playlist goes back to 0, and every segment gets its next edition.
    Restart,
    Wait(Duration),
}

#[derive(Clone, Debug)]
pub struct Ask {
    pub viewer: usize,
    pub file: usize,
    pub form: Form,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Form {
    Plain,
    Range(Range<usize>),
    Reload,
    /// With `If-None-Match`, if this viewer has had an `ETag` for the file.
    Conditional,
}

impl Lifetime {
    /// How long a shared cache may reuse a reply, if the origin says.
    pub fn stated(self) -> Option<Duration> {
        match self {
            Self::Unstated => None,
            Self::Forbidden(..) => Some(Duration::ZERO),
            Self::MaxAge(seconds)
            | Self::Public(seconds)
            | Self::Shared(seconds)
            | Self::Expires(seconds)
            | Self::Targeted(seconds) => Some(Duration::from_secs(seconds)),
        }
    }
}

impl Case {
    pub fn is_live(&self) -> bool {
        self.files[0].kind == Kind::Playlist
    }

    pub fn has_path_tokens(&self) -> bool {
        self.origin.carriers.contains(&Carrier::Path)
    }

    /// The path and query below the origin's base at which a viewer asks for a file.
    pub fn address(&self, viewer: &Viewer, file: usize) -> String {
        let (number, path) = (self.number, &self.files[file].path);
        match &viewer.secret {
            Some((Carrier::Path, secret)) => format!("/{number}/{secret}/{path}"),
            Some((Carrier::Query, secret)) => format!("/{number}/{path}?t={secret}"),
            _ if self.has_path_tokens() => format!("/{number}/free/{path}"),
            _ => format!("/{number}/{path}"),
        }
    }
}

impl std::fmt::Display for Case {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        writeln!(out, "  {:?}\n  {:?}", self.origin, self.conduct)?;
        for (index, viewer) in self.viewers.iter().enumerate() {
            writeln!(out, "  viewer {index}: {viewer:?}")?;
        }
        for (index, file) in self.files.iter().enumerate() {
            writeln!(out, "  file {index}: {file:?}")?;
        }
        Ok(())
    }
}
