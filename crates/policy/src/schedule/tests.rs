//! Drives the scheduler against links of fixed rates, in simulated time.

use super::*;

const SEGMENT: u64 = 32 * GROUP_BYTES as u64;
const STEP: Duration = Duration::from_millis(1);

/// A multiple of the bitrate at which a segment plays for two seconds.
fn bitrates(multiple: f64) -> Rate {
    Rate::of(SEGMENT, Duration::from_secs(2)).times(multiple)
}

struct Link {
    source: Source<usize>,
    rate: Rate,
    queue: Vec<RequestId>,
    progress: f64,
    sent: u64,
}

struct World {
    scheduler: Scheduler<usize>,
    /// The peers, then the ISP.
    links: Vec<Link>,
    claims: Vec<(usize, Rate)>,
    now: Moment,
}

impl World {
    /// Peers as (claimed, real) multiples of the bitrate.
    fn new(peers: &[(f64, f64)]) -> Self {
        let link = |source, rate| Link {
            source,
            rate: bitrates(rate),
            queue: vec![],
            progress: 0.0,
            sent: 0,
        };
        let mut links: Vec<_> =
            peers.iter().enumerate().map(|(at, p)| link(Source::Peer(at), p.1)).collect();
        links.push(link(Source::Isp, 25.0));
        let claims = peers.iter().map(|peer| bitrates(peer.0)).enumerate().collect();
        Self { scheduler: Scheduler::default(), links, claims, now: Moment::ZERO }
    }

    fn add(&mut self, job: u64, mode: Mode) {
        self.scheduler.add_job(JobId(job), SEGMENT, 0, mode, Moment::from_secs(job));
        self.scheduler.set_peers(JobId(job), &self.claims, self.now);
    }

    fn step(&mut self) {
        for action in self.scheduler.poll(self.now) {
            match action {
                Action::Ask { request, source, .. } => {
                    self.links
                        .iter_mut()
                        .find(|link| link.source == source)
                        .unwrap()
                        .queue
                        .push(request);
                }
                Action::Cancel(request) => {
                    for link in
                        self.links.iter_mut().filter(|link| link.queue.first() == Some(&request))
                    {
                        link.progress = 0.0;
                    }
                }
                Action::FindPeers(job) => self.scheduler.set_peers(job, &[], self.now),
            }
        }
        self.now += STEP;
        for link in &mut self.links {
            link.queue.retain(|request| self.scheduler.requests.contains_key(request));
            let Some(&request) = link.queue.first() else { continue };
            link.progress += link.rate.bytes_per_second() * STEP.as_secs_f64();
            if link.progress >= GROUP_BYTES as f64 {
                link.progress -= GROUP_BYTES as f64;
                link.sent += GROUP_BYTES as u64;
                self.scheduler.received(request, self.now);
            }
        }
    }

    /// Waits for a job as a player does, and returns the seconds that took.
    fn play(&mut self, job: u64, theta: f64, by: Option<Duration>) -> f64 {
        let since = self.now;
        let pace =
            Pace { groups: 0..32, since, theta: bitrates(theta), by: by.map(|by| since + by) };
        self.scheduler.set_paces(JobId(job), vec![pace], since);
        while self.scheduler.jobs[&JobId(job)].missing != 0 {
            self.step();
            assert!(self.now < since + Duration::from_secs(60), "the download hangs");
        }
        self.scheduler.remove_job(JobId(job), self.now);
        (self.now - since).as_secs_f64()
    }

    fn isp_segments(&self) -> f64 {
        self.links.last().unwrap().sent as f64 / SEGMENT as f64
    }
}

/// Seconds taken and segments sent by the ISP for one segment.
fn download(peers: &[(f64, f64)], mode: Mode, theta: f64) -> (f64, f64) {
    let mut world = World::new(peers);
    world.add(0, mode);
    (world.play(0, theta, None), world.isp_segments())
}

#[test]
fn the_isp_sends_only_the_deficit() {
    let (seconds, isp) = download(&[(0.4, 0.4); 3], Mode::TopUp, 2.0);
    assert!(seconds <= 1.02 && (0.4..0.55).contains(&isp), "{seconds} s, {isp} from the ISP");
}

#[test]
fn a_relaying_router_gets_the_deficit_first() {
    let mut world = World::new(&[(1.5, 1.5)]);
    world.add(0, Mode::TopUpFirst);
    let pace = Pace { groups: 0..32, since: Moment::ZERO, theta: bitrates(2.0), by: None };
    world.scheduler.set_paces(JobId(0), vec![pace], world.now);
    (0..100).for_each(|_| world.step());
    assert_eq!(world.scheduler.jobs[&JobId(0)].missing & 0xff, 0);
    world.play(0, 2.0, Some(Duration::from_millis(900)));
    assert!(world.isp_segments() < 0.35, "{}", world.isp_segments());
}

#[test]
fn peers_above_theta_need_no_help() {
    for peers in [&[(2.5, 2.5)][..], &[(0.9, 0.9); 3]] {
        let (seconds, isp) = download(peers, Mode::TopUp, 2.0);
        assert!(seconds <= 1.0 && isp == 0.0, "{seconds} s, {isp} from the ISP");
    }
}

#[test]
fn at_theta_zero_the_isp_stays_out_until_no_peer_is_left() {
    assert_eq!(download(&[(0.2, 0.2)], Mode::TopUp, 0.0).1, 0.0);
    assert_eq!(download(&[(5.0, 0.0)], Mode::TopUp, 0.0).1, 1.0);
}

#[test]
fn as_a_full_peer_the_isp_outruns_theta() {
    let (seconds, isp) = download(&[(1.0, 1.0)], Mode::IspAsPeer, 2.0);
    assert!(seconds < 0.5 && (0.7..1.0).contains(&isp), "{seconds} s, {isp} from the ISP");
}

#[test]
fn a_single_source_is_replaced_only_when_it_falls_behind() {
    assert_eq!(download(&[(2.0, 2.0)], Mode::Single, 2.0).1, 0.0);
    let (seconds, isp) = download(&[(20.0, 0.1)], Mode::Single, 2.0);
    assert!(seconds < 2.0 && isp > 0.9, "{seconds} s, {isp} from the ISP");
}

#[test]
fn an_empty_buffer_brings_the_isp_in_at_once() {
    let mut world = World::new(&[(3.0, 3.0)]);
    world.add(0, Mode::TopUp);
    assert!(world.play(0, 2.0, Some(Duration::from_millis(100))) < 0.15);
}

#[test]
fn read_ahead_uses_peers_alone_and_gives_way_to_the_player() {
    let mut world = World::new(&[(2.5, 2.5)]);
    world.add(1, Mode::TopUp);
    (0..100).for_each(|_| world.step());
    world.add(0, Mode::TopUp);
    assert!(world.play(0, 2.0, None) < 0.85);
    (0..2000).for_each(|_| world.step());
    assert_eq!((world.play(1, 2.0, None), world.isp_segments()), (0.0, 0.0));
}

#[test]
fn a_liar_is_shunned_in_every_job() {
    let mut world = World::new(&[(5.0, 5.0), (5.0, 5.0)]);
    world.add(0, Mode::TopUp);
    world.add(1, Mode::TopUp);
    world.scheduler.failed(JobId(0), 0, Fault::Corrupt, world.now);
    world.add(2, Mode::TopUp);
    for job in 0..3 {
        world.play(job, 2.0, None);
    }
    assert_eq!((world.links[0].sent, world.isp_segments()), (0, 0.0));
    assert_eq!(world.scheduler.shunned(world.now).collect::<Vec<_>>(), [0]);
}

#[test]
fn a_second_reader_of_a_slice_has_its_own_due_times() {
    let mut world = World::new(&[(0.2, 0.2)]);
    world.add(0, Mode::TopUp);
    let pace = |groups| Pace { groups, since: Moment::ZERO, theta: bitrates(0.3), by: None };
    world.scheduler.set_paces(JobId(0), vec![pace(0..28), pace(30..32)], world.now);
    (0..1000).for_each(|_| world.step());
    let missing = world.scheduler.jobs[&JobId(0)].missing;
    assert!(missing >> 30 == 0 && missing.count_ones() > 20, "{missing:b}");
}

#[test]
fn an_overstating_peer_is_reported_with_its_true_rate() {
    let mut world = World::new(&[(50.0, 0.5), (0.5, 0.5)]);
    world.add(0, Mode::TopUp);
    world.play(0, 0.0, None);
    let reported: Vec<_> = world.scheduler.overstating(world.now).collect();
    assert!(matches!(reported[..], [(0, rate)] if rate < bitrates(0.7)), "{reported:?}");
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config::with_cases(64))]
    #[test]
    fn theta_holds_whatever_peers_claim(
        peers in proptest::collection::vec((0.1f64..50.0, proptest::prop_oneof![0.0f64..0.01, 0.0f64..4.0]), 0..6)
    ) {
        let (seconds, _) = download(&peers, Mode::TopUp, 2.0);
        assert!(seconds < 1.15, "{seconds} s");
    }
}
