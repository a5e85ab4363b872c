//! What people type: both daemons' configuration in TOML or UCI, and each value by itself.

use hearth_daemon::config::Source;
use hearth_overlay::address::{IspAddress, ListenAddress};
use hearth_policy::Theta;
use hearth_policy::units::{Rate, Size, Span};

use super::scratch_file;

/// Parts of the keys that name other files, which a fuzzer must not open.
const NAMES_A_FILE: [&str; 2] = ["tls_", "_file"];

pub fn file(bytes: &[u8]) {
    let path = scratch_file("typed.conf", bytes);
    let Ok(source) = Source::read(&path) else { return };
    source.text.split(['\n', '"', '\'']).take(16).for_each(value);
    let letters = source.text.replace(['"', '\'', '\\', '\n'], "");
    let escaped = ["\\u", "\\U", "\\x"].iter().any(|escape| source.text.contains(escape));
    if escaped || NAMES_A_FILE.iter().any(|part| letters.contains(part)) {
        return;
    }
    let agent = hearth_agent::config::Config::load(&path).err();
    for error in agent.into_iter().chain(hearth_isp::config::Config::load(&path).err()) {
        assert!(format!("{error:#}").contains("typed.conf"), "no file is named in: {error:#}");
    }
}

/// A list of prefixes or a plan, which the ISP node's configuration names.
pub fn named_file(bytes: &[u8]) {
    scratch_file("named", bytes);
    for keys in ["networks_file = 'named'", "[cluster]\nplan_file = 'named'"] {
        let path = scratch_file("isp.toml", keys.as_bytes());
        if let Err(error) = hearth_isp::config::Config::load(&path) {
            let error = format!("{error:#}");
            assert!(error.contains("/named"), "the file is not named in: {error}");
        }
    }
}

fn value(text: &str) {
    let _ = (text.parse::<IspAddress>(), text.parse::<ListenAddress>());
    let _ = (text.parse::<Size>().map(|size| size.to_string()), text.parse::<Span>());
    if let Ok(theta) = text.parse::<Theta>() {
        let rate = theta.for_bitrate(Rate::from_bits_per_second(2_000_000));
        rate.time_for(u64::MAX);
        // It goes to agents in this form.
        let sent = ciborium::Value::serialized(&rate).unwrap();
        sent.deserialized::<Rate>().expect("an agent cannot read this θ");
    }
}
