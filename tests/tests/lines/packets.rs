//! A line does to packets what its figures say.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use hearth_tests::rig::{Host, Line, Network};
use hearth_tests::street::reran_as_root;

const PACKETS: usize = 500;
const MS: Duration = Duration::from_millis(1);

#[test]
fn each_way_delays_keeps_the_order_and_loses_its_share() {
    if reran_as_root() {
        return;
    }
    let line = Line { delay: MS * 30, jitter: MS * 20, loss: 0.1 };
    let network = Network::new([line], 1).unwrap();
    let open = |host: &Host| host.namespace.run(|| UdpSocket::bind((host.ip, 0))).unwrap();
    let (home, isp, rate) =
        (open(&network.homes[0]), open(&network.isp), "100mbit".parse().unwrap());
    network.shape(0, rate, MS * 100, rate).unwrap();
    for (from, to) in [(&home, &isp), (&isp, &home)] {
        to.set_read_timeout(Some(MS * 1000)).unwrap();
        let (mut sent, mut arrivals) = (Vec::new(), Vec::new());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut number = [0; size_of::<usize>()];
                while to.recv(&mut number).is_ok() {
                    arrivals.push((usize::from_be_bytes(number), Instant::now()));
                }
            });
            for number in 0..PACKETS {
                sent.push(Instant::now());
                from.send_to(&number.to_be_bytes(), to.local_addr().unwrap()).unwrap();
                std::thread::sleep(MS * 4);
            }
        });
        assert!((420..480).contains(&arrivals.len()), "{} arrived", arrivals.len());
        assert!(arrivals.is_sorted_by_key(|arrival| arrival.0));
        let mut delays: Vec<_> = arrivals.iter().map(|(number, at)| *at - sent[*number]).collect();
        delays.sort_unstable();
        // A busy machine only adds to them.
        let (least, median) = (delays[0], delays[delays.len() / 2]);
        assert!((MS * 30..MS * 40).contains(&least) && median > MS * 39, "{least:?}, {median:?}");
    }
}
