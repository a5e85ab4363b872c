//! The Hearth daemon for home routers.
