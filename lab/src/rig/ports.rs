//! Ports that stay free between being chosen and being bound by a daemon.
//!
//! Asking the kernel for port 0 is not enough: once released, that port may go to any outgoing
//! connection. These come from below the ephemeral range, in blocks. A process owns a block for as
//! long as it listens on the block's first port, so parallel processes never share one.

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};

const BLOCK: u16 = 64;
/// Above the well-known services, below the ephemeral ports of Linux and macOS.
const PORTS: Range<u16> = 12_032..32_000;

struct Owned {
    claims: Vec<TcpListener>,
    unused: Range<u16>,
}

static OWNED: Mutex<Owned> = Mutex::new(Owned { claims: Vec::new(), unused: 0..0 });

/// A port that nothing listens on, and that no other call in any running process has returned.
pub fn free_port() -> Result<u16> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
    let mut owned = OWNED.lock().unwrap_or_else(PoisonError::into_inner);
    loop {
        if let Some(port) = owned.unused.find(|&port| is_unused(port)) {
            return Ok(port);
        }
        // Starting at a block of our own keeps clear of the sockets that the last run left closing.
        let blocks = PORTS.step_by(BLOCK.into());
        let count = blocks.len();
        let (first, claim) = (blocks.cycle().skip(std::process::id() as usize % count).take(count))
            .find_map(|first| Some((first, bind(first)?)))
            .with_context(|| format!("no free port from {} to {}", PORTS.start, PORTS.end))?;
        owned.claims.push(claim);
        owned.unused = first + 1..first + BLOCK;
    }
}

/// Binds without listening: a child that another thread is just forking holds a copy of the socket
/// for a moment, and a copy that listened would refuse the port to its new owner.
fn is_unused(port: u16) -> bool {
    tokio::net::TcpSocket::new_v4().is_ok_and(|socket| {
        socket.set_reuseaddr(true).is_ok()
            && socket.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_never_repeat_and_can_be_bound() {
        let ports: std::collections::BTreeSet<u16> =
            (0..150).map(|_| free_port().unwrap()).collect();
        assert_eq!(ports.len(), 150);
        for port in ports {
            assert!(PORTS.contains(&port));
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        }
    }
}
