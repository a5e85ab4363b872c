//! Drives the scheduler against lines with a rate, a round trip and jitter, in simulated time.

use std::collections::VecDeque;

use super::*;

const SEGMENT: u64 = 32 * GROUP_BYTES as u64;
const STEP: Duration = Duration::from_millis(1);

/// One way on each home's line, in milliseconds: the delay and the jitter.
type Line = (u32, u32);
const LAN: Line = (0, 0);
const DSL: Line = (12, 3);
const JITTERY: Line = (6, 20);
const FAR: Line = (25, 8);

/// A multiple of the bitrate at which a segment plays for two seconds.
fn bitrates(multiple: f64) -> Rate {
    Rate::of(SEGMENT, Duration::from_secs(2)).times(multiple)
}

/// One direction of a connection, which keeps its order.
struct Pipe<T>(VecDeque<(Moment, T)>);

impl<T> Pipe<T> {
    fn receive(&mut self, now: Moment) -> Option<T> {
        self.0.front().filter(|first| first.0 <= now)?;
        self.0.pop_front().map(|first| first.1)
    }
}

enum Message {
    Connected,
    Answer(RequestId),
    Group(RequestId),
}

struct Link {
    source: Source<usize>,
    rate: Rate,
    connects_at: Moment,
    /// Requests with their lengths. One of no length cancels.
    outward: Pipe<(RequestId, usize)>,
    inward: Pipe<Message>,
    /// What the source has been asked for, and whether it has begun on that.
    queue: VecDeque<(RequestId, usize, bool)>,
    progress: f64,
    sent: u64,
}

impl Link {
    /// One step of the source's work. What it sends arrives at `arrival`.
    fn serve(&mut self, now: Moment, arrival: Moment) {
        while let Some((request, length)) = self.outward.receive(now) {
            if self.queue.front().is_some_and(|first| first.0 == request) {
                self.progress = 0.0;
            }
            self.queue.retain(|other| other.0 != request);
            self.queue.extend((length > 0).then_some((request, length, false)));
        }
        let Some((request, left, begun)) = self.queue.front_mut() else { return };
        if !std::mem::replace(begun, true) {
            self.inward.0.push_back((arrival, Message::Answer(*request)));
        }
        self.progress += self.rate.bytes_per_second() * STEP.as_secs_f64();
        if self.progress >= GROUP_BYTES as f64 {
            self.progress -= GROUP_BYTES as f64;
            self.sent += GROUP_BYTES as u64;
            self.inward.0.push_back((arrival, Message::Group(*request)));
            *left -= 1;
            self.queue.retain(|request| request.1 > 0);
        }
    }
}

struct World {
    scheduler: Scheduler<usize>,
    /// The peers, then the ISP.
    links: Vec<Link>,
    claims: Vec<(usize, Rate)>,
    line: Line,
    segment: u64,
    rng: fastrand::Rng,
    now: Moment,
}

impl World {
    /// Peers as (claimed, real) multiples of the bitrate.
    fn new(peers: &[(f64, f64)]) -> Self {
        Self::on(LAN, SEGMENT, peers, 0)
    }

    /// The same with segments of any size. The peers have yet to be dialled.
    fn on(line: Line, segment: u64, peers: &[(f64, f64)], seed: u64) -> Self {
        let scale = segment as f64 / SEGMENT as f64;
        let round_trip = STEP * (2 * line.0 + line.1);
        let link = |source, rate, connects_at| Link {
            source,
            rate,
            connects_at,
            outward: Pipe(VecDeque::new()),
            inward: Pipe([(connects_at, Message::Connected)].into()),
            queue: VecDeque::new(),
            progress: 0.0,
            sent: 0,
        };
        let each = peers.iter().enumerate();
        let mut links: Vec<_> = each
            .map(|(at, it)| link(Source::Peer(at), bitrates(it.1 * scale), round_trip * 6))
            .collect();
        links.push(link(Source::Isp, bitrates(25.0), Moment::ZERO));
        let claims = peers.iter().map(|peer| bitrates(peer.0 * scale)).enumerate().collect();
        let mut scheduler = Scheduler::default();
        scheduler.set_downlink(Downlink { round_trip, rate: Some(bitrates(25.0)) });
        let rng = fastrand::Rng::with_seed(seed);
        Self { scheduler, links, claims, line, segment, rng, now: Moment::ZERO }
    }

    fn add(&mut self, job: u64, mode: Mode) {
        self.scheduler.add_job(JobId(job), self.segment, 0, mode, Moment::from_secs(job));
        self.scheduler.set_peers(JobId(job), &self.claims, self.now);
        for peer in (0..self.claims.len()).filter(|peer| self.now < self.links[*peer].connects_at) {
            self.scheduler.dialling(peer, self.now);
        }
    }

    fn step(&mut self) {
        let (line, rng) = (self.line, &mut self.rng);
        let mut one_way = |source| {
            let lines = if source == Source::Isp { 1 } else { 2 };
            (0..lines).map(|_| STEP * (line.0 + rng.u32(0..=line.1))).sum::<Duration>()
        };
        for action in self.scheduler.poll(self.now) {
            for link in &mut self.links {
                let message = match &action {
                    Action::Ask { request, source, groups, .. } if *source == link.source => {
                        (*request, groups.len())
                    }
                    Action::Cancel(request) => (*request, 0),
                    _ => continue,
                };
                link.outward
                    .0
                    .push_back((self.now.max(link.connects_at) + one_way(link.source), message));
            }
            if let Action::FindPeers(job) = action {
                self.scheduler.set_peers(job, &[], self.now);
            }
        }
        self.now += STEP;
        for link in &mut self.links {
            let arrival = self.now + one_way(link.source);
            link.serve(self.now, arrival);
            while let Some(message) = link.inward.receive(self.now) {
                match (message, link.source) {
                    (Message::Connected, Source::Peer(peer)) => {
                        self.scheduler.connected(peer, self.now)
                    }
                    (Message::Connected, Source::Isp) => {}
                    (Message::Answer(request), _) => self.scheduler.answered(request, self.now),
                    (Message::Group(request), _) => self.scheduler.received(request, self.now),
                }
            }
        }
    }

    /// Plays 16 segments with a buffer of four and the agent's read-ahead. Returns the peers' share.
    fn watch(&mut self) -> f64 {
        let (duration, mut runs_dry, mut added) = (Duration::from_secs(2), Moment::ZERO, 0);
        for job in 0..16 {
            while self.now + duration * 3 < runs_dry {
                self.step();
            }
            while added <= (job + job.clamp(1, 2)).min(15) {
                self.add(added, Mode::TopUp);
                added += 1;
            }
            let buffer = runs_dry.saturating_sub(self.now);
            let seconds = self.play(job, 2.0, Some(buffer.mul_f64(0.6).max(STEP * 100)));
            assert!(job == 0 || seconds < 1.1, "segment {job} took {seconds} s");
            runs_dry = runs_dry.max(self.now) + duration;
        }
        1.0 - self.isp_segments() / 16.0
    }

    /// Waits for a job as a player does, and returns the seconds that took.
    fn play(&mut self, job: u64, theta: f64, by: Option<Duration>) -> f64 {
        let since = self.now;
        let pace = Pace {
            groups: 0..(self.segment / GROUP_BYTES as u64) as u32,
            since,
            theta: Rate::of(self.segment, Duration::from_secs(2)).times(theta),
            by: by.map(|by| since + by),
        };
        self.scheduler.set_paces(JobId(job), vec![pace], since);
        while self.scheduler.jobs[&JobId(job)].missing != 0 {
            self.step();
            assert!(self.now < since + Duration::from_secs(60), "the download hangs");
        }
        self.scheduler.remove_job(JobId(job), self.now);
        (self.now - since).as_secs_f64()
    }

    fn isp_segments(&self) -> f64 {
        self.links.last().unwrap().sent as f64 / self.segment as f64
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
    let mut world = World::new(&[(1.0, 1.0)]);
    world.add(0, Mode::TopUpFirst);
    let pace = Pace { groups: 0..32, since: Moment::ZERO, theta: bitrates(2.0), by: None };
    world.scheduler.set_paces(JobId(0), vec![pace], world.now);
    (0..100).for_each(|_| world.step());
    assert_eq!(world.scheduler.jobs[&JobId(0)].missing & 0xff, 0);
    world.play(0, 2.0, Some(Duration::from_millis(900)));
    assert!(world.isp_segments() < 0.6, "{}", world.isp_segments());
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

#[test]
fn delay_and_jitter_cost_the_peers_little_of_their_share() {
    let swarms: [&[(f64, f64)]; 3] = [&[(2.8, 2.8)], &[(0.37, 0.37); 3], &[(1.0, 0.6), (0.2, 0.2)]];
    for (peers, segment) in swarms.into_iter().flat_map(|it| [(it, SEGMENT), (it, 4 * SEGMENT)]) {
        let ideal = World::on(LAN, segment, peers, 0).watch();
        for (line, seed) in [DSL, JITTERY, FAR].into_iter().zip(1..) {
            let share = World::on(line, segment, peers, seed).watch();
            assert!(
                ideal > 0.55 && share > ideal - 0.03,
                "{peers:?}, {segment} bytes, {line:?}: {share:.3} of {ideal:.3}"
            );
        }
    }
}

#[test]
fn a_far_peer_is_kept_busy_and_not_taken_for_slow() {
    let mut world = World::on(FAR, 4 * SEGMENT, &[(3.0, 3.0)], 1);
    (0..3).for_each(|job| world.add(job, Mode::TopUp));
    let seconds: f64 = (0..3).map(|job| world.play(job, 0.0, None)).sum();
    // Two seconds of sending, and four round trips to dial and ask.
    assert!(seconds < 2.55, "{seconds} s");
    assert!(world.scheduler.peers[&0].rate() > bitrates(4.0 * 2.8));
}

#[test]
fn a_peer_that_falls_silent_in_mid_segment_costs_little_time() {
    for (line, after) in
        [LAN, DSL, FAR].into_iter().flat_map(|it| [100, 400, 700].map(|ms| (it, ms)))
    {
        let mut world = World::on(line, SEGMENT, &[(2.4, 2.4)], 1);
        world.add(0, Mode::TopUp);
        world.play(0, 0.0, None);
        world.add(1, Mode::TopUp);
        let (since, job) = (world.now, JobId(1));
        world.scheduler.set_paces(
            job,
            vec![Pace { groups: 0..32, since, theta: bitrates(2.0), by: None }],
            since,
        );
        (0..after).for_each(|_| world.step());
        world.links[0].rate = Rate::ZERO;
        (after..1200).for_each(|_| world.step());
        assert_eq!(world.scheduler.jobs[&job].missing, 0, "{line:?}, after {after} ms");
    }
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config::with_cases(64))]
    #[test]
    fn theta_holds_whatever_peers_claim(
        peers in proptest::collection::vec((0.1f64..50.0, proptest::prop_oneof![0.0f64..0.01, 0.0f64..4.0]), 0..6),
        line in proptest::sample::select(&[LAN, DSL, JITTERY, FAR][..]),
    ) {
        let mut world = World::on(line, SEGMENT, &peers, 1);
        world.add(0, Mode::TopUp);
        let seconds = world.play(0, 2.0, None);
        assert!(seconds < 1.15, "{seconds} s");
    }
}
