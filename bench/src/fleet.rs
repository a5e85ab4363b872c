//! Thousands of agents in one process. Each has its own identity, address and link, and says to the
//! tracker what a router says, but has no cache.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hearth_overlay::Keypair;
use hearth_overlay::address::IspAddress;
use hearth_overlay::frame::{self, MAX_FROM_ISP};
use hearth_overlay::link::{Endpoint, Kind, Link, Protocol};
use hearth_overlay::message::{Found, HEARTBEAT, Hello, Lookup, MAX_BATCH, ToAgent, ToTracker};
use hearth_policy::units::Rate;
use hearth_store::SliceId;
use tokio::io::{AsyncReadExt, AsyncWriteExt, split};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{interval, sleep, timeout};

/// As a router's: the pause before reconnecting doubles between these, less a random half.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

const JOIN_TIMEOUT: Duration = Duration::from_secs(120);

/// What the agent of each number holds.
pub type Holdings = Arc<dyn Fn(u32) -> Vec<SliceId> + Send + Sync>;

/// An agent whose announcements the tracker has taken in, and which it has dialled back.
struct Session {
    link: Link,
    questions: mpsc::Sender<ToTracker>,
    answers: mpsc::Receiver<Option<Box<Found>>>,
}

struct Member {
    number: u32,
    address: SocketAddr,
    endpoint: Endpoint,
    session: Mutex<Option<Session>>,
}

struct Shared {
    isp: IspAddress,
    holdings: Holdings,
    /// The sessions begun so far.
    begun: watch::Sender<u32>,
}

/// Dropping it ends every link.
pub struct Fleet {
    members: Vec<Arc<Member>>,
    shared: Arc<Shared>,
    _tasks: JoinSet<()>,
}

impl Fleet {
    pub fn launch(isp: IspAddress, count: u32, holdings: Holdings) -> Result<Self> {
        let shared = Arc::new(Shared { isp, holdings, begun: watch::Sender::new(0) });
        let (mut members, mut tasks) = (Vec::new(), JoinSet::new());
        for number in 0..count {
            let address =
                (Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 0).to_bits() + number), 0).into();
            let endpoint = Endpoint::new(&Keypair::generate_ed25519(), &[address])?;
            let member = Arc::new(Member { number, address, endpoint, session: Mutex::default() });
            tasks.spawn(member.clone().stay_connected(shared.clone()));
            members.push(member);
        }
        Ok(Self { members, shared, _tasks: tasks })
    }

    pub fn count(&self) -> u32 {
        self.members.len() as u32
    }

    pub fn sessions_begun(&self) -> u32 {
        *self.shared.begun.borrow()
    }

    /// Waits until every agent is in session, and each has begun a new one since there were `earlier`.
    pub async fn wait_joined(&self, earlier: u32) -> Result<()> {
        let joined = async {
            self.shared
                .begun
                .subscribe()
                .wait_for(|begun| *begun >= earlier + self.count())
                .await?;
            for member in &self.members {
                while member.session.lock().await.is_none() {
                    sleep(Duration::from_millis(20)).await;
                }
            }
            Ok(())
        };
        timeout(JOIN_TIMEOUT, joined).await.with_context(|| {
            format!("only {} of {} agents joined", self.sessions_begun() - earlier, self.count())
        })?
    }

    pub async fn look_up(&self, agent: u32, lookup: Lookup) -> Result<Box<Found>> {
        let mut session = self.members[agent as usize].session.lock().await;
        let session = session.as_mut().context("an agent lost its session")?;
        session.questions.send(ToTracker::Lookup { serial: 0, lookup }).await?;
        session.answers.recv().await.flatten().context("a look-up found nothing")
    }

    /// Sends a message that has no answer.
    pub async fn tell(&self, agent: u32, message: ToTracker) -> Result<()> {
        let session = self.members[agent as usize].session.lock().await;
        Ok(session.as_ref().context("an agent lost its session")?.questions.send(message).await?)
    }

    /// Gets `path` from the ISP's cache over the agent's link, and returns the reply's length.
    pub async fn fetch(&self, agent: u32, path: &str) -> Result<usize> {
        let session = self.members[agent as usize].session.lock().await;
        let link = &session.as_ref().context("an agent lost its session")?.link;
        let (mut stream, mut reply) = (link.open(Protocol::Http).await?, Vec::new());
        let request =
            format!("GET {path} HTTP/1.1\r\nhost: isp.invalid\r\nconnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).await?;
        stream.flush().await?;
        stream.read_to_end(&mut reply).await?;
        ensure!(reply.starts_with(b"HTTP/1.1 200"), "the ISP's cache refused an agent");
        Ok(reply.len())
    }
}

impl Member {
    async fn stay_connected(self: Arc<Self>, shared: Arc<Shared>) {
        let mut pause = FIRST_PAUSE;
        loop {
            let _ = self.hold_session(&shared).await;
            if self.session.lock().await.take().is_some() {
                pause = FIRST_PAUSE;
            }
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    async fn hold_session(&self, shared: &Shared) -> Result<()> {
        let isp = *shared.isp.resolve().await?.first().context("no address")?;
        let (link, _incoming) = self.endpoint.dial(isp, shared.isp.peer, Kind::Isp).await?;
        // Open only until the tracker has called, which halves the descriptors needed.
        let listener = TcpListener::bind(self.address).await?;
        let hello = Hello { listen: vec![listener.local_addr()?], ..Hello::default() };
        let (mut reader, mut writer) = split(link.open(Protocol::Control).await?);
        let ((questions, mut asked), (answer, answers)) = (mpsc::channel(1), mpsc::channel(1));

        let write = async {
            frame::send(&mut writer, &ToTracker::Hello(hello)).await?;
            let uplink = Rate::from_bits_per_second(5_000_000);
            frame::send(&mut writer, &ToTracker::Offer { uplink, downloaders: Vec::new() }).await?;
            for batch in (shared.holdings)(self.number).chunks(MAX_BATCH) {
                frame::send(&mut writer, &ToTracker::Announce(batch.to_vec())).await?;
            }
            let (began, mut beats) = (Instant::now(), interval(HEARTBEAT));
            while !link.is_closed() {
                let message = tokio::select! {
                    _ = beats.tick() => ToTracker::Ping { sent: began.elapsed() },
                    Some(message) = asked.recv() => message,
                };
                frame::send(&mut writer, &message).await?;
            }
            anyhow::Ok(())
        };
        let read = async {
            let (mut session, mut heard, mut reachable) =
                (Some(Session { link: link.clone(), questions, answers }), false, false);
            while !link.is_closed() {
                match frame::receive(&mut reader, MAX_FROM_ISP).await? {
                    Some(ToAgent::Pong { .. }) => heard = true,
                    Some(ToAgent::Reachable(now)) => reachable = now,
                    Some(ToAgent::Found { found, .. }) => answer.send(found).await?,
                    Some(ToAgent::Refused { reason }) => bail!(reason),
                    _ => {}
                }
                if let Some(session) = session.take_if(|_| heard && reachable) {
                    *self.session.lock().await = Some(session);
                    shared.begun.send_modify(|begun| *begun += 1);
                }
            }
            anyhow::Ok(())
        };
        let answer_the_call = async move {
            loop {
                let (socket, _) = listener.accept().await?;
                if let Ok((link, _incoming)) = self.endpoint.accept(socket, Kind::Neighbours).await
                {
                    link.closed().await;
                    return anyhow::Ok(());
                }
            }
        };
        tokio::try_join!(write, read, answer_the_call).map(drop)
    }
}
