//! The people in a sharing home: what their upload gets of the line, and what delay they see.

use std::net::{SocketAddr, TcpListener as StdListener, UdpSocket as StdUdpSocket};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use hearth_policy::units::Rate;
use serde::Serialize;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpSocket, UdpSocket};
use tokio::time::{Instant, interval, sleep_until, timeout_at};

use super::scenario::Household;
use super::stats::{Spread, mean};
use crate::rig::Host;

const PROBE_INTERVAL: Duration = Duration::from_millis(50);
/// Probes go on for this long before the viewers come, to find the idle round trip.
pub const LEAD_IN: Duration = Duration::from_secs(1);
/// A full frame over its payload: the shaper counts the Ethernet, IP and TCP headers too.
const FRAMING: f64 = 1514.0 / 1448.0;
/// The share of the line that counts as the household having it.
const YIELDED: f64 = 0.85;
/// The time that sharing is given to yield, and to come back.
const YIELD_SECONDS: f64 = 3.0;
const RECOVERY_SECONDS: f64 = 10.0;

/// Points of (seconds into the run, value).
pub type Series = Vec<(f64, f64)>;

/// What the household saw over time.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Trace {
    /// Negative times are before the viewers came.
    pub round_trip_ms: Series,
    /// The upload's share of the line over the second that ends at each point.
    pub upload_share: Series,
    /// The same for the agent's uploads.
    pub sharing_share: Series,
}

/// The household's trace, boiled down.
#[derive(Clone, Debug, Default, Serialize)]
pub struct HouseholdFigures {
    /// Until a whole second has passed in which the upload had 85% of the line.
    pub seconds_to_yield: Option<f64>,
    /// The upload's share of the line from its fourth second on.
    pub upload_share: Option<f64>,
    /// The round trip under sharing alone, less that of the idle line.
    pub added_delay_ms: Spread,
    /// Sharing's share of the line in the 5 s before the upload, and from 10 to 15 s after it.
    pub sharing_before: Option<f64>,
    pub sharing_after: Option<f64>,
}

/// The share of `uplink` that `bytes` of TCP payload in `seconds` take.
pub fn share_of_line(bytes: u64, seconds: f64, uplink: Rate) -> f64 {
    bytes as f64 * FRAMING / seconds / uplink.bytes_per_second()
}

impl Trace {
    /// The figures for an upload at the times that `household` gives.
    pub fn figures(&self, household: &Household) -> HouseholdFigures {
        let start = household.at.0.as_secs_f64();
        let end = start + household.lasting.0.as_secs_f64();
        let during = |series: &Series, times: Range<f64>| -> Vec<f64> {
            series
                .iter()
                .filter(|(time, _)| times.contains(time))
                .map(|(_, value)| *value)
                .collect()
        };
        let idle = Spread::of(during(&self.round_trip_ms, f64::MIN..0.0)).median.unwrap_or(0.0);
        let shared = during(&self.round_trip_ms, 0.0..start);
        let recovered = end + RECOVERY_SECONDS;
        HouseholdFigures {
            seconds_to_yield: self
                .upload_share
                .iter()
                .find(|(_, share)| *share >= YIELDED)
                .map(|(time, _)| time - start),
            upload_share: mean(&during(&self.upload_share, start + YIELD_SECONDS + 1.0..f64::MAX)),
            added_delay_ms: Spread::of(shared.iter().map(|delay| delay - idle).collect()),
            sharing_before: mean(&during(&self.sharing_share, start - 5.0..start)),
            sharing_after: mean(&during(&self.sharing_share, recovered..recovered + 5.0)),
        }
    }
}

/// Times UDP round trips from `home` to `isp`, from now until `length` after `began`.
pub async fn probe(home: &Host, isp: &Host, began: Instant, length: Duration) -> Result<Series> {
    let open = |host: &Host| {
        let socket = host.namespace.run(|| StdUdpSocket::bind((host.ip, 0)))?;
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket)
    };
    let (near, far) = (open(home)?, open(isp)?);
    near.connect(far.local_addr()?).await?;
    far.connect(near.local_addr()?).await?;
    let zero = began - LEAD_IN;
    let now = || zero.elapsed().as_secs_f64() - LEAD_IN.as_secs_f64();
    let (mut ticks, mut series) = (interval(PROBE_INTERVAL), Series::new());
    let (mut ping, mut pong) = ([0; 8], [0; 8]);
    while Instant::now() < began + length {
        tokio::select! {
            _ = ticks.tick() => drop(near.send(&now().to_be_bytes()).await?),
            arrived = far.recv(&mut ping) => drop(far.send(&ping[..arrived?]).await?),
            returned = near.recv(&mut pong) => {
                returned?;
                let sent = f64::from_be_bytes(pong);
                series.push((sent, (now() - sent) * 1e3));
            }
        }
    }
    Ok(series)
}

/// Uploads as fast as TCP will go, and returns the share of `uplink` that arrived over time.
pub async fn upload(
    home: &Host,
    isp: &Host,
    uplink: Rate,
    began: Instant,
    household: &Household,
) -> Result<Series> {
    let listener = isp.namespace.run(|| StdListener::bind((isp.ip, 0)))?;
    listener.set_nonblocking(true)?;
    let sink: SocketAddr = listener.local_addr()?;
    let listener = TcpListener::from_std(listener)?;
    let socket = home.namespace.run(TcpSocket::new_v4)?;
    let start = began + household.at.0;
    sleep_until(start).await;

    let send = async {
        let mut stream = socket.connect(sink).await?;
        tokio::io::copy(&mut tokio::io::repeat(0), &mut stream).await
    };
    // Bytes by tenth of a second.
    let mut arrived = vec![0; (household.lasting.0.as_millis() / 100) as usize];
    let receive = async {
        let (mut stream, _) = listener.accept().await?;
        let mut buffer = vec![0; 65_536];
        while let count @ 1.. = stream.read(&mut buffer).await? {
            if let Some(bytes) = arrived.get_mut((start.elapsed().as_millis() / 100) as usize) {
                *bytes += count as u64;
            }
        }
        Err::<(), _>(std::io::Error::from(std::io::ErrorKind::UnexpectedEof))
    };
    let transfer = futures::future::try_join(send, receive);
    if let Ok(Err(error)) = timeout_at(start + household.lasting.0, transfer).await {
        return Err(error).context("the household's upload broke off");
    }
    let point = |tenth: usize| {
        let bytes = arrived[tenth.saturating_sub(10)..tenth].iter().sum();
        (household.at.0.as_secs_f64() + tenth as f64 / 10.0, share_of_line(bytes, 1.0, uplink))
    };
    Ok((0..=arrived.len()).map(point).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_come_from_their_own_stretches_of_the_trace() {
        let household = Household {
            group: String::new(),
            at: "10s".parse().unwrap(),
            lasting: "6s".parse().unwrap(),
        };
        let mut trace = Trace {
            round_trip_ms: vec![(-0.5, 2.0), (3.0, 12.0), (9.0, 32.0), (11.0, 500.0)],
            upload_share: vec![(11.0, 0.5), (12.5, 0.9), (14.0, 0.5), (16.0, 1.0)],
            sharing_share: vec![(2.0, 0.1), (8.0, 0.8), (14.0, 0.0), (20.0, 0.2), (28.0, 0.7)],
        };
        let figures = trace.figures(&household);
        assert_eq!((figures.seconds_to_yield, figures.upload_share), (Some(2.5), Some(0.75)));
        assert_eq!(
            (figures.added_delay_ms.mean, figures.added_delay_ms.p95),
            (Some(20.0), Some(30.0))
        );
        assert_eq!((figures.sharing_before, figures.sharing_after), (Some(0.8), Some(0.7)));
        trace.upload_share.truncate(1);
        assert_eq!(trace.figures(&household).seconds_to_yield, None);
    }
}
