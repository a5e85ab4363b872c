//! One libp2p stream with nothing behind it: what noise and yamux allow on this machine.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use hearth_lab::rig::LOOPBACK;
use hearth_overlay::Keypair;
use hearth_overlay::link::{Endpoint, Kind, Protocol};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::stage::{Stage, move_to};

const PIECE: usize = 64 << 10;

/// How long `bytes` take from the server's core to this one, neither read, verified nor stored.
pub async fn stream(stage: &Stage, bytes: usize) -> Result<Duration> {
    let endpoint = || Endpoint::new(&Keypair::generate_ed25519(), &[]);
    let (sender, receiver) = (endpoint()?, endpoint()?);
    let listener = TcpListener::bind((LOOPBACK, 0)).await?.into_std()?;
    let (address, peer, core) = (listener.local_addr()?, sender.id(), stage.cores.server);
    let send = async move {
        let (socket, _) = TcpListener::from_std(listener)?.accept().await?;
        let (link, mut incoming) = sender.accept(socket, Kind::Neighbours).await?;
        let offered = incoming.next().await.context("no stream was opened")?;
        let ((_, mut stream), piece) = (offered.accept(&[Protocol::Slice]).await?, vec![0; PIECE]);
        for _ in 0..bytes / PIECE {
            stream.write_all(&piece).await?;
        }
        stream.flush().await?;
        link.closed().await;
        anyhow::Ok(())
    };
    let sending = std::thread::spawn(move || {
        move_to(core)?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(send)
    });

    let (link, incoming) = receiver.dial(address, peer, Kind::Neighbours).await?;
    let (began, mut piece) = (Instant::now(), vec![0; PIECE]);
    let mut stream = link.open(Protocol::Slice).await?;
    stream.flush().await?;
    for _ in 0..bytes / PIECE {
        stream.read_exact(&mut piece).await?;
    }
    let time = began.elapsed();
    drop(incoming);
    let sent = tokio::task::spawn_blocking(|| sending.join()).await?;
    sent.map_err(|_| anyhow!("the sender panicked"))?.map(|()| time)
}
