//! The files that an operator brings to the simulator and the planner.

use hearth_lab::input::log::{Options, Reader};
use hearth_lab::input::topology::Topology;
use hearth_lab::input::trace::{Assumed, Trace};

pub fn log(file: &[u8]) {
    let options = Options { token_params: vec!["token".into()], ..Options::default() };
    let (mut trace, assumed) = (Trace::default(), Assumed { rate: 1.0, users: 2, size: 1000 });
    let read = Reader::new(&options).read(file, |entry| {
        assert!(entry.bytes != Some(0));
        trace.add(&entry, assumed)
    });
    if read.is_ok() && trace.requests > 0 {
        let (trace, mut last) = (trace.sorted(), 0);
        assert!(trace.seconds() >= 0.0);
        let in_order = trace.replay(|request| {
            assert!(std::mem::replace(&mut last, request.time) <= request.time);
        });
        in_order.unwrap();
    }
}

pub fn topology(file: &[u8]) {
    let Ok(topology) = Topology::parse(file) else { return };
    for link in &topology.links {
        assert!(link.ends.0 < link.ends.1 && link.ends.1 < topology.names.len());
        assert!(link.delay.is_none_or(|delay| (0.0..1.0).contains(&delay)));
    }
    assert!(topology.source(None).unwrap() < topology.names.len());
    let _ = topology.graph();
}
